"""Users' boundary data and sources, evaluated on deformed shapes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.core.parallel import Array, collective
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Patch
from dolfinx_hdgpgd.mapping.fields import separated_pairs
from dolfinx_hdgpgd.parametric.coefficient import parameter_arguments
from dolfinx_hdgpgd.parametric.parameters import Box

_CHECKED_SHAPES = 4  # of those in one call
_SAME = 1e-9  # far above the round-off by which BLAS differs between sizes of x


@dataclass(frozen=True, eq=False)
class Physical:
    """Data given in deformed coordinates, which the library separates.

    Attributes:
        function: A NumPy function of `x`, (dim, n), and then of any parameters, by name. It
            returns (n,) for a scalar, and one entry for each component of a vector. The value at
            a position must not depend on the other columns of `x`, which vary from call to call.

    Raises:
        HDGPGDError: From the problem that uses it, if the function fails, returns another shape,
            is not finite or not repeatable, or mixes positions, as `np.linalg.norm(x)` does
            without `axis=0`.

    Examples:
        A wall that turns with unit speed, whatever its radius:

        >>> turning = hp.Physical(lambda x, radius: [-x[1] / radius, x[0] / radius])
        >>> condition = hp.Velocity(turning)
    """

    function: Callable[..., Any]


class PhysicalField:
    """A function of the deformed position and the parameters, with its results checked."""

    def __init__(self, function: Callable, box: Box, shape: tuple[int, ...], what: str) -> None:
        if not callable(function):
            raise HDGPGDError(f"{what} must be a function of x, not {function!r}.")
        self._function, self._box, self._shape, self._what = function, box, shape, what
        self._arguments = parameter_arguments(function, box, what, skip=1)

    def __call__(self, x: Array, points: Array) -> Array:
        """The values at `x`, (points, sites, dim), as (points, sites, components)."""
        values = np.empty((*x.shape[:2], int(np.prod(self._shape))))
        if values.size and not self._arguments:
            values[...] = self._checked(x.reshape(-1, x.shape[2]), {}).reshape(values.shape)
        elif values.size:
            stride = -(-len(points) // _CHECKED_SHAPES)
            for row, point in enumerate(points.tolist()):
                evaluate = self._evaluate if row % stride else self._checked
                values[row] = evaluate(x[row], {n: point[a] for n, a in self._arguments.items()})
        return values

    def unchecked(self, x: Array, point: Array) -> Array:
        """The values at `x`, (sites, dim), on one shape, for a function that has been checked."""
        return self._evaluate(x, {name: float(point[a]) for name, a in self._arguments.items()})

    def _checked(self, x: Array, parameters: dict[str, float]) -> Array:
        """The values, which must be the same in other company: in reversed halves, and alone."""
        values = self._evaluate(x, parameters)
        sites = np.arange(len(x))
        alone = {0, len(x) // 2, len(x) - 1, int(np.abs(values).max(axis=1).argmax())}
        groups = [*np.array_split(sites[::-1], min(len(x), 2)), *np.array([*alone])[:, None]]
        again = np.vstack([self._evaluate(x[group], parameters) for group in groups])
        gap = _gaps(again, values[np.concatenate(groups)]).max()
        allowed = _SAME * np.abs(values[np.isfinite(values)]).max(initial=0)
        if gap <= allowed:
            return values
        if _gaps(self._evaluate(x, parameters), values).max() > allowed:
            raise HDGPGDError(
                f"{self._what}: the function returns different values for the same arguments. Draw "
                "any random numbers once, outside the function, and keep no state in it."
            )
        # Where data vanish, their values are all round-off, which is judged by moving x a little.
        # A jump, such as at the edge of a lid, is crossed in one of the two directions only.
        step = _SAME * np.abs(x).max() / np.sqrt(1 + np.arange(x.shape[1]))
        moved = [_gaps(self._evaluate(x + each, parameters), values) for each in (step, -step)]
        if gap <= 4 * np.minimum(*moved).max() < np.inf:
            return values
        raise HDGPGDError(
            f"{self._what}: the function's value at one position depends on the others in x, which "
            "has a column for each. Reduce along axis 0 alone, as in np.linalg.norm(x, axis=0), "
            "use np.maximum and np.where in place of max and if, and take sizes such as "
            "x[1].max() from the parameters."
        )

    def _evaluate(self, x: Array, parameters: dict[str, float]) -> Array:
        try:
            with np.errstate(all="ignore"):
                result = self._function(x.T.copy(), **parameters)
        except Exception as error:
            raise HDGPGDError(
                f"{self._what}: the function fails with {error!r}. It takes a NumPy array x of "
                "shape (dim, n)."
            ) from error
        try:
            return _components(result, self._shape, len(x)).reshape(-1, len(x)).T
        except (TypeError, ValueError):
            raise HDGPGDError(
                f"{self._what}: for x of shape {x.T.shape}, the function must return real numbers "
                f"of shape {(*self._shape, len(x))}."
            ) from None


def _gaps(left: Array, right: Array) -> Array:
    """|left - right|, where values that are not finite equal each other and no others."""
    is_finite = np.isfinite(left), np.isfinite(right)
    gaps = np.where(np.equal(*is_finite), 0.0, np.inf)
    return np.abs(np.subtract(left, right, out=gaps, where=np.logical_and(*is_finite)))


def _components(result: Any, shape: tuple[int, ...], count: int) -> Array:
    """Nested rows, each an array or a lone number, as (*shape, count)."""
    if type(result) is np.ndarray and result.shape == (*shape, count) and result.dtype == float:
        return result.copy()  # in case the function reuses its array
    if shape:
        if len(result) != shape[0]:
            raise ValueError
        return np.array([_components(row, shape[1:], count) for row in result])
    row = np.asarray(result).astype(float, casting="same_kind")
    return np.full(count, row)


class Given:
    """A user's data, in any of their forms, on one patch. Construction is collective.

    Attributes:
        patch: Where they hold.
        shape: The shape of a value.
        weight: The measure or normal by which they are multiplied, if they are a load.
        sites: The patch's sites, with the values of the fields that are in reference coordinates.
        fields: The user's fields, with a `PhysicalField` for each in deformed coordinates.
        factors: The parametric factor of each.
        is_physical: Whether any field is in deformed coordinates.
    """

    def __init__(
        self,
        data: Any,
        patch: Patch,
        shape: tuple[int, ...],
        weight: Callable[[MappedPoints], Array] | None,
        what: str,
        jit_options: Any,
    ) -> None:
        self.patch, self.shape, self.weight = patch, shape, weight
        self._box, self._what = patch.deformation.box, what
        pairs = separated_pairs(data, self._box, what)
        self.factors = [factor for _, factor in pairs]
        self._physical = {}
        values = np.zeros((len(patch.sites), len(pairs), int(np.prod(shape))))
        for number, (field, _) in enumerate(pairs):
            if isinstance(field, Physical):
                self._physical[number] = PhysicalField(field.function, self._box, shape, what)
            else:
                values[:, number] = patch.values(field, shape, what, jit_options)
        self.fields = [self._physical.get(n, field) for n, (field, _) in enumerate(pairs)]
        self.sites = replace(patch.sites, data=values)
        self.is_physical = bool(self._physical)
        if self._physical:
            self._check_across_ranks()

    def _check_across_ranks(self) -> None:
        """Try the functions on the outermost sites of all ranks, which no one rank may hold."""
        deformation = self.patch.deformation
        comm, points = deformation.domain.comm, self._box.arbitrary[None]
        with collective(comm):
            x = deformation.factors(points)[0] @ self.sites.positions
        outermost = x[[*x.argmin(axis=0), *x.argmax(axis=0)]] if len(x) else x
        outermost = np.vstack(comm.allgather(outermost))
        with collective(comm):
            for field in self._physical.values():
                field(outermost[None], points)

    def __call__(self, placed: MappedPoints) -> Array:
        """The `values`, times any weight."""
        return self.values(placed) * self.weight(placed) if self.weight else self.values(placed)

    def values(self, placed: MappedPoints) -> Array:
        """The values, (points, sites, components), which are checked to be finite."""
        points = placed.points
        factors = np.reshape([factor(points) for factor in self.factors], (-1, len(points))).T
        with np.errstate(all="ignore"):
            values = np.tensordot(factors, placed.sites.data, (1, 1))
            for number, field in self._physical.items():
                values += factors[:, number, None, None] * field(placed.x, points)
        if not np.isfinite(values).all():
            row, site, _ = np.argwhere(~np.isfinite(values))[0]
            raise HDGPGDError(
                f"{self._what} is not finite at {format_position(placed.x[row, site])}, for "
                f"{self._box.describe(points[row])}. Correct the data there."
            )
        return values
