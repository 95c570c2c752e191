"""How far a mapping squeezes and stretches the mesh, over all cells and the whole parameter box."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dolfinx_hdgpgd.cells.simplex import determinant, gradients_at, lattice, values_at
from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.core.parallel import Array, largest
from dolfinx_hdgpgd.mapping.deformation import Deformation
from dolfinx_hdgpgd.parametric.designs import farthest_points
from dolfinx_hdgpgd.parametric.parameters import Box

_ZERO = 1e-10  # of the largest value, for a Jacobian or a radius
_CANDIDATES = 32  # cells that get the fine search
_BATCH = 2**16  # pairs of a position and a shape at a time, which stay in the cache


@dataclass(frozen=True)
class Extreme:
    """The worst value of a quantity, and where it occurs.

    Attributes:
        value: The value.
        parameters: The parameter values.
        position: The point of the reference mesh.
    """

    value: float
    parameters: dict[str, float]
    position: tuple[float, ...]

    def __str__(self) -> str:
        shape = ", ".join(f"{name}={value:.6g}" for name, value in self.parameters.items())
        place = f"{self.value:.3g} at X = {format_position(self.position)}"
        return f"{place} for {shape}" if shape else place


@dataclass(frozen=True)
class Distortion:
    """The range of det J, the ratio of deformed to reference volume. At zero the mesh folds.

    `plot.mesh` draws it, folded or not.

    Attributes:
        squeeze: The smallest det J, with its `value`, `parameters` and reference `position`.
        stretch: The largest det J, with the same fields.
    """

    squeeze: Extreme
    stretch: Extreme
    deformation: Deformation = field(repr=False, compare=False)

    def __str__(self) -> str:
        return f"Smallest det J: {self.squeeze}\nLargest det J: {self.stretch}"


def worst_distortion(deformation: Deformation) -> Distortion:
    """The smallest and largest det J. Collective."""
    search = _Search(deformation, _jacobians, determinant)
    return Distortion(search.extreme(sign=1), search.extreme(sign=-1), deformation)


def check_unfolded(
    deformation: Deformation, axisymmetric: bool, known: Distortion | None = None
) -> None:
    """Refuse a mapping that folds, or gives a negative radius, anywhere in the box. Collective.

    A `known` distortion of the same mapping spares the search for a fold.
    """
    moves = bool(deformation.displacement_factors)
    if axisymmetric:
        _check_radius(deformation, moves)
    if not moves or (known and known.squeeze.value > _ZERO * known.stretch.value):
        return
    search = _Search(deformation, _jacobians, determinant)
    squeeze = search.extreme(sign=1)
    if squeeze.value <= _ZERO * search.size:
        raise HDGPGDError(
            f"The mapping folds the mesh: det J is {squeeze}. Narrow the parameters' ranges, "
            "spread the displacement over more of the domain, or mesh a shape nearer their middle. "
            "plot.mesh(mapping.distortion(mesh)) shows the fold."
        )


def _check_radius(deformation: Deformation, moves: bool) -> None:
    comm, nodes = deformation.domain.comm, deformation.domain.cell_nodes.reshape(-1, 2)
    lowest = np.concatenate(comm.allgather(nodes[np.argsort(nodes[:, 1])[:1]]))
    lowest = lowest[lowest[:, 1].argmin()]
    if lowest[1] < -_ZERO * largest(comm, np.abs(nodes[:, 1]).max(initial=0)):
        raise HDGPGDError(
            f"The mesh has a radius below zero, at {format_position(lowest)}. In axisymmetric flow "
            "x is the axis and y the radius: mesh only the half with y ≥ 0."
        )
    if moves:
        search = _Search(deformation, values_at, lambda position: position[..., 1])
        radius = search.extreme(sign=1)
        if radius.value < -_ZERO * search.size:
            raise HDGPGDError(
                f"The mapping gives a radius below zero: y is {radius}. It must leave the axis "
                "at y = 0, and move nothing across it."
            )


def _jacobians(nodes: Array, order: int, points: Array) -> Array:
    """Each mode's Jacobian on the reference cell, scaled so that that of mode 0 has det 1."""
    tangents = gradients_at(nodes, order, points)
    volume = determinant(tangents[0])
    tangents[..., 0] /= volume[..., None]  # a column, so that either orientation will do
    return tangents


class _Search:
    """Extremes of `measure(Σ_k factor_k(μ) linear(mode k))` over position and μ.

    Every cell is sampled in a few extreme shapes. The worst cells are then searched closely,
    by turns in the position and in each parameter.

    Attributes:
        size: The largest magnitude in the sample.
    """

    def __init__(self, deformation: Deformation, linear: Callable, measure: Callable) -> None:
        self._deformation, self._linear, self._measure = deformation, linear, measure
        self._shapes = extreme_shapes(deformation.box, deformation.factors)
        factors = deformation.factors(self._shapes)
        self._range = cell_ranges(deformation.nodes, deformation.order, factors, linear, measure)
        self.size = float(largest(deformation.domain.comm, np.abs(self._range).max(initial=0)))

    def extreme(self, sign: int) -> Extreme:
        """The minimum for a `sign` of 1, and the maximum for -1."""
        deformation, box = self._deformation, self._deformation.box
        nodes, shapes = self._candidates(sign * self._range[int(sign < 0)])
        points = lattice(deformation.domain.dim, 2 * (deformation.order + 1))
        terms = self._linear(nodes, deformation.order, points)
        cells = np.arange(len(shapes))

        def over_points() -> Array:
            sums = np.einsum("ck,kc...->c...", deformation.factors(shapes), terms)
            return sign * self._measure(sums)

        # The window closes in, because det J can touch zero without changing sign.
        for window in [1.0, *8.0 ** -np.arange(8)]:
            at_worst = np.moveaxis(terms[:, cells, over_points().argmin(axis=1)], 0, 1)
            for axis, (lower, upper) in enumerate(zip(box.lower, box.upper, strict=True)):
                steps = window * (upper - lower) * np.r_[0, np.linspace(-1, 1, 32)]
                trials = np.repeat(shapes[:, None], len(steps), axis=1)
                trials[..., axis] = np.clip(trials[..., axis] + steps, lower, upper)
                factors = deformation.factors(trials.reshape(-1, len(box)))
                factors = factors.reshape(len(cells), len(steps), -1)
                values = sign * self._measure(np.einsum("csk,ck...->cs...", factors, at_worst))
                shapes = trials[cells, values.argmin(axis=1)]

        values = over_points()
        cell, point = np.unravel_index(values.argmin(), values.shape)
        position = values_at(nodes[0, cell], deformation.order, points)[point]
        position[np.abs(position) < 1e-12 * np.abs(nodes[0, cell]).max()] = 0
        value = float(sign * values[cell, point])
        return Extreme(value, box.values(shapes[cell]), tuple(position.tolist()))

    def _candidates(self, values: Array) -> tuple[Array, Array]:
        """The modes on the cells of all ranks with the lowest `values`, and their worst shapes."""
        domain = self._deformation.domain
        lowest = values.min(axis=1)
        cells = np.lexsort((domain.cell_ids, lowest))[:_CANDIDATES]
        nodes = np.moveaxis(self._deformation.nodes[:, cells], 1, 0)
        mine = lowest[cells], domain.cell_ids[cells], values[cells].argmin(axis=1), nodes
        lowest, ids, shapes, nodes = map(
            np.concatenate, zip(*domain.comm.allgather(mine), strict=True)
        )
        cells = np.lexsort((ids, lowest))[:_CANDIDATES]
        return np.moveaxis(nodes[cells], 0, 1), self._shapes[shapes[cells]]


def cell_ranges(
    nodes: Array, order: int, factors: Array, linear: Callable, measure: Callable
) -> Array:
    """The least and the largest `measure(Σ_k factor_k linear(mode k))`, as (2, cells, shapes).

    The modes' `nodes` are (modes, cells, nodes, dim), and the `factors` (shapes, modes).
    """
    points = lattice(nodes.shape[3], order + 1)
    ranges = np.empty((2, nodes.shape[1], len(factors)))
    step = _BATCH // (len(points) * len(factors)) + 1
    stride = step * (len(factors) // 8 + 1)  # about as many positions, however few the shapes
    for start in range(0, nodes.shape[1], stride):
        terms = linear(nodes[:, start : start + stride], order, points)
        # Components first, so that the measure works on contiguous arrays.
        terms = np.moveaxis(terms, (0, 1, 2), (-3, -2, -1))
        for first in range(0, terms.shape[-2], step):
            batch = terms[..., first : first + step, :]
            sums = factors @ batch.reshape(*batch.shape[:-2], -1)
            values = measure(np.moveaxis(sums, (-2, -1), (0, 1)))
            values = values.reshape(len(factors), -1, len(points))
            cells = slice(start + first, start + first + values.shape[1])
            ranges[:, cells] = values.min(axis=2).T, values.max(axis=2).T
    return ranges


def extreme_shapes(box: Box, factors_at: Callable[[Array], Array]) -> Array:
    """The corners of the box, and the points whose factors differ most from those chosen so far."""
    candidates = box.sample(2000)
    factors = factors_at(candidates)
    factors = factors / np.maximum(np.abs(factors).max(axis=0), np.finfo(float).tiny)
    corners = len(box.corners())
    chosen = [*range(corners), *factors.argmin(axis=0), *factors.argmax(axis=0)]
    chosen += farthest_points(factors, factors[chosen], 12)
    return candidates[np.unique(chosen)]
