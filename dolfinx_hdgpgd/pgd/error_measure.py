"""What the tolerances mean.

A field's error is relative to its size on the same shape. An output's error is relative to its own
magnitude, or to its floor where that is larger. An output with a static part has two
`Quantities.readings`, and the smaller counts: a static part must not hide an error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dolfinx_hdgpgd.core.errors import positive_number, true_or_false
from dolfinx_hdgpgd.core.parallel import Array, Communicator, total
from dolfinx_hdgpgd.parametric.load_cases import LoadCase, Quantities
from dolfinx_hdgpgd.parametric.spacing import Spacing

# Of a tolerance, for the basis. The rest is for separation, compression and interpolation.
SHARE = 0.7

# The two halves of `field_products`: the norms of errors, and of what those are relative to.
ERROR, SIZE = 0, 1

TINY = 1e-150
_ROUND_OFF = 1e-14
_ZERO = 1e4  # times its round-off: an output within this is zero but for the mesh's error
# Where a parameter switches the flow off, errors are relative to this much of its largest size.
_FADED = 1e-4
_FINEST_OUTPUT_TOL = 1e-8
_CROSSING_FLOOR = 1e-2  # of its peak, for a pointwise output that reaches zero
_FINEST_ERROR = 1e-11  # of its peak: all that one polynomial over the whole box can hold
# Of the other reading of an output: the flow's part that round-off in the static part drives, and
# what is left of the whole if the two parts cancel.
_LEFT_OVER = np.array([[1e-12], [1e-8]])
_SIGNIFICANT = 10  # times its error: a value that has a sign of its own


@dataclass(frozen=True, eq=False)
class Errors:
    """Relative errors, or numbers that go with each. Arithmetic acts on both kinds alike.

    Attributes:
        fields: (..., fields). A first axis, if there is one, is that of some points.
        outputs: (..., outputs).
    """

    fields: Array
    outputs: Array

    def map(self, function: Callable[..., Array], *others: "Errors | float") -> Self:
        """`function` of the fields' array, and of the outputs', with that of each of `others`."""
        fields = [each.fields if isinstance(each, Errors) else each for each in others]
        outputs = [each.outputs if isinstance(each, Errors) else each for each in others]
        return type(self)(function(self.fields, *fields), function(self.outputs, *outputs))

    def __add__(self, other: "Errors | float") -> Self:
        return self.map(np.add, other)

    def __mul__(self, other: "Errors | float") -> Self:
        return self.map(np.multiply, other)

    def __truediv__(self, other: "Errors | float") -> Self:
        return self.map(np.divide, other)

    @property
    def columns(self) -> Array:
        """The fields and then the outputs, in one table."""
        return np.concatenate([self.fields, self.outputs], axis=-1)

    @property
    def worst(self) -> Self:
        """The largest of each error over the points."""
        return self.map(lambda each: each.max(axis=0))

    def excess(self, allowed: "Errors") -> Array:
        """The largest ratio of any error to what is `allowed`, at each point if there are some."""
        ratios = self / allowed
        return np.maximum(ratios.fields.max(axis=-1), ratios.outputs.max(axis=-1, initial=0))


@dataclass(frozen=True)
class Tolerances:
    """The worst relative errors allowed over the box. None allows any.

    Attributes:
        pointwise: Whether an output's error is relative to its own value, and not to its peak.
    """

    fields: float | None
    outputs: float | None
    pointwise: bool = False

    @property
    def allowed(self) -> Errors:
        """The two tolerances, which are infinite if they are not given."""
        return Errors(np.array([self.fields or np.inf]), np.array([self.outputs or np.inf]))

    @property
    def finest(self) -> float:
        """The smaller of the two, or zero if neither is given."""
        return min(filter(None, (self.fields, self.outputs)), default=0.0)


def checked_tolerances(
    tol: float | None, output_tol: float | None, pointwise: bool, has_outputs: bool
) -> Tolerances:
    """The tolerances that a user has given, or an error that says what is wrong with them."""
    fields = None if tol is None else positive_number("tol", tol)
    outputs = None if output_tol is None else positive_number("output_tol", output_tol)
    true_or_false("pointwise", pointwise)
    return Tolerances(fields, outputs if has_outputs else None, bool(pointwise))


@dataclass(frozen=True)
class Limits:
    """A run ends when it has spent this much."""

    modes: int
    factorisations: int


def worst_by_name(names: Sequence[str], errors: Array) -> dict[str, float]:
    """The largest of the `errors` that share a name, as a field's do in its several norms."""
    return {name: float(errors[np.equal(names, name)].max()) for name in names}


def vector_norms(products: Array, terms: Array) -> Array:
    """The norms of vectors, (2, vectors, fields), from their `field_products` with themselves."""
    return np.sqrt(np.einsum("hfqvv,q->hvf", products, terms).clip(min=0))


def field_norms(products: Array, terms: Array) -> Array:
    """From the `field_products` of (error, solution) with itself, their norms: (2, fields)."""
    return vector_norms(products, terms)[[ERROR, SIZE], [0, 1]]


def solution_sizes(
    quantities: Quantities,
    point: Array,
    flows: Array,
    forms: Array,
    field_products: Callable[[Array, Array], Array],
    terms: Array,
) -> Array:
    """`Quantities.field_sizes` on one shape, from its whole `flows`: (solutions, fields)."""

    def norms(weights: Array) -> Array:
        sums = weights[0] @ flows
        return vector_norms(field_products(sums, sums), terms)[SIZE, None]

    return quantities.field_sizes(norms, quantities.superposition(point[None], forms[None]))[0]


def field_scales(sizes: Array, peaks: Array | None = None) -> Array:
    """What the errors of fields of these `sizes`, (points, ...), are relative to.

    `peaks` are the largest sizes as `Spacing.peaks` gives them, and by default just the largest.
    """
    return np.maximum(sizes, _FADED * (sizes.max(axis=0) if peaks is None else peaks) + TINY)


def field_floor(spacing: Spacing) -> float:
    """The least of all `field_scales` in a box, as a share of the field's largest size."""
    return _FADED * 0.1 ** float((spacing.lengths - 1).sum())


def output_scales(quantities: Quantities, points: Array, outputs: Array, floors: Array) -> Array:
    """What the errors of these `outputs`, (points, outputs), are relative to."""
    return np.maximum(quantities.readings(points, outputs)[1].min(axis=0), floors)


@dataclass(frozen=True, eq=False)
class Scales:
    """What errors are relative to on any shape, from a sample of the whole box.

    Attributes:
        spacing: How points are spread over the box.
        points: The sample.
        sizes: The sizes of the fields there, (points, solutions, fields).
        floors: The least that each output's error is relative to.
    """

    spacing: Spacing
    points: Array
    sizes: Array
    floors: Array

    def of_fields(self, points: Array, sizes: Array) -> Array:
        """The scales of fields that have these `sizes` at `points`."""
        return field_scales(sizes, self.spacing.peaks(self.sizes, self.points, points))


def form_noise(
    comm: Communicator, weights: Array, cases: Sequence[LoadCase[Array]], flows: Array
) -> Array:
    """The round-off in each case's form on each of `flows`, whose norm has diagonal `weights`."""
    squares = [each.load**2 @ (1 / weights) + each.lifting**2 @ weights for each in cases]
    norms = np.sqrt(total(comm, np.append(squares, flows**2 @ weights)))
    return _ROUND_OFF * np.outer(norms[: len(cases)], norms[len(cases) :])


def changes_sign(outputs: Array, errors: Array) -> Array:
    """Whether each of the `outputs`, (..., points, outputs), has both signs beyond its `errors`.

    A sign within the error says nothing: it may be that of the error on a small value.
    """
    signs = np.sign(outputs) * (np.abs(outputs) > _SIGNIFICANT * errors)
    return (signs > 0).any(axis=-2) & (signs < 0).any(axis=-2)


def output_floors(
    magnitudes: Array,
    reaches_zero: Array | bool,
    noise: Array,
    tolerances: Tolerances,
    contrast: float = 1.0,
    least: Array | float = 0.0,
) -> Array:
    """The least that each output's error is relative to.

    Args:
        magnitudes: Both `Quantities.readings` at points all over the box, (2, points, outputs).
        reaches_zero: Whether each reading is known to do so. It matters to pointwise tolerances.
        noise: The round-off in each output.
        tolerances: What is asked for.
        contrast: The `Spacing.contrast` of the problem. Small outputs then have less round-off.
        least: A floor that each reading has in any case.
    """
    peaks, tolerance = magnitudes.max(axis=1), max(tolerances.outputs or 0, _FINEST_OUTPUT_TOL)
    is_noise = peaks <= _ZERO * noise
    floors = np.maximum(peaks, np.where(is_noise, _ZERO * noise, noise) / tolerance + TINY)
    if tolerances.pointwise:
        finest = np.maximum(_FINEST_ERROR * peaks, noise) / contrast
        one_sign = np.maximum(finest, _ROUND_OFF * peaks) / tolerance
        crossing = np.maximum(_CROSSING_FLOOR * peaks, noise / tolerance)
        floors = np.where(is_noise, floors, np.where(reaches_zero, crossing, one_sign))
    floors = np.maximum(floors, least)
    # No scale may exceed either reading's own. But a reading that is zero sets none: the flow's
    # part of a force in still fluid, or the whole force on a body that floats.
    is_zero = is_noise | (peaks <= _LEFT_OVER * peaks[::-1])
    floors = np.where(is_zero & ~is_zero[::-1], np.maximum(floors, peaks[::-1]), floors)
    return np.minimum(floors.max(axis=0), np.maximum(magnitudes.min(axis=1), floors).min(axis=0))
