"""The fields, and their derivatives with respect to the parameters, at physical points."""

import functools
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.cells.locator import Located, Locator, best_claims
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, collective, require_same
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.parametric.online_rom import ParametricFunction

_BATCH = 4096


def cauchy_stress(pressure: Array, mixed: Array, dim: int) -> Array:
    """σ = -p I - (L + Lᵀ), (..., dim, dim), from p (...) and the components of L (..., mixed)."""
    viscous = mixed[..., : dim * dim].reshape(*mixed.shape[:-1], dim, dim)
    return -pressure[..., None, None] * np.eye(dim) - viscous - viscous.swapaxes(-1, -2)


class Prober:
    """Queries at physical points. They are collective, and give NaN outside the fluid."""

    def __init__(self, data: ModelData) -> None:
        self._data, self._box, self._shapes, self._modes = data, data.box, data.shapes, data.modes
        self._last: tuple[bytes, Locator] | None = None

    def values(
        self, names: tuple[str, ...], points: ArrayLike, parameters: Mapping[str, ArrayLike]
    ) -> Array:
        """The components of the variables `names`, one after another, as (..., components)."""

        def evaluate(point: Array, _: Locator, found: Located) -> Array:
            weights = self._data.reference_weights(point[None])
            return self._expand(names, weights, found)[:, 0, 0] * self._scales(names, point)

        return self._query(evaluate, points, parameters)

    def sensitivities(
        self, points: ArrayLike, parameters: Mapping[str, ArrayLike], moving: bool
    ) -> dict[str, tuple[Array, Array]]:
        """∂(u, p)/∂μ for each parameter, at points that are fixed or `moving` with the cells."""
        names, shapes = ("velocity", "pressure"), self._shapes

        def of_sums(point: Array, locator: Locator, found: Located) -> Array:
            weights, factors = (np.vstack([f(point[None]) for f in each]) for each in self._slopes)
            if static := self._data.static_modes:  # which the viscosity does not scale
                weights[:, -static:] /= self._data.scale("pressure", point[None])
            material = self._expand(names, weights, found)[:, 0]
            if moving:
                return material
            # At a fixed point, ∂u/∂μ = Du/Dμ - (∂x/∂μ)·∇u.
            weights = self._data.reference_weights(point[None])
            slopes = self._expand(names, weights, found, 1)[:, 1:, 0]
            gradients = locator.inverse_jacobians(found.cells, found.reference) @ slopes
            table = simplex.lagrange_basis(shapes.order, found.reference)[0]
            motions = np.einsum("pn,kpni->pki", table, shapes.nodes[:, found.cells])
            return material - factors @ motions @ gradients

        def evaluate(point: Array, locator: Locator, found: Located) -> Array:
            rates = of_sums(point, locator, found) * self._scales(names, point)
            if (ratio := self._data.viscosity_ratio) is not None:  # the product rule
                slopes = [ratio.derivative(axis)(point[None]).item() for axis in range(len(point))]
                flowing = self._modes.coefficients(point[None])
                flowing[:, self._modes.count - self._data.static_modes :] = 0.0
                sums = self._expand(("pressure",), flowing, found)
                rates[..., -1] += sums[:, 0, 0] * slopes
            return rates

        rates = self._query(evaluate, points, parameters)
        return {
            name: (rates[..., axis, :-1], rates[..., axis, -1])
            for axis, name in enumerate(self._box.names)
        }

    @functools.cached_property
    def _slopes(self) -> list[list[ParametricFunction]]:
        functions = self._modes.coefficients, self._shapes.factors
        return [[each.derivative(axis) for axis in range(len(self._box))] for each in functions]

    def _scales(self, names: tuple[str, ...], point: Array) -> Array:
        """`ModelData.scale` for each component of the variables `names`."""
        scales = [self._data.scale(name, point[None]).item() for name in names]
        return np.repeat(scales, [self._modes.shape(name)[2] for name in names])

    def _expand(
        self, names: tuple[str, ...], weights: Array, found: Located, derivatives: int = 0
    ) -> Array:
        """Sums of modes at points, (points, 1 + dim * derivatives, len(weights), components).

        g·x comes from the nodes, since the modes cannot hold it in cells of a higher order.
        """
        shapes, coordinates = self._shapes, self._data.static_coordinates
        if "pressure" not in names or not coordinates:
            return self._sums(names, weights, found, derivatives)
        weights, gravity = weights.copy(), weights[:, -len(coordinates) :]
        weights[:, -len(coordinates) :] = 0.0
        sums = self._sums(names, weights, found, derivatives)
        modes, axes = np.divmod(coordinates, shapes.dim)
        nodes = shapes.nodes[modes[:, None], found.cells, :, axes[:, None]]
        table = simplex.lagrange_basis(shapes.order, found.reference, derivatives)
        column = sum(self._modes.shape(name)[2] for name in names[: names.index("pressure")])
        sums[..., column] += np.einsum("dpn,wpn->pdw", table, np.tensordot(gravity, nodes, 1))
        return sums

    def _sums(
        self, names: tuple[str, ...], weights: Array, found: Located, derivatives: int
    ) -> Array:
        cells, positions = np.unique(found.cells, return_inverse=True)
        sums = np.concatenate([self._modes.combine(name, weights, cells) for name in names], axis=2)
        table = simplex.legendre(self._modes.degree, found.reference, derivatives)
        return np.einsum("dpb,wpcb->pdwc", table, sums[:, positions])

    def _query(
        self,
        evaluate: Callable[[Array, Locator, Located], Array],
        points: ArrayLike,
        parameters: Mapping[str, ArrayLike],
    ) -> Array:
        comm, ids = self._shapes.comm, self._shapes.cell_ids
        with collective(comm):
            point = self._box.point(parameters)
            points = _checked_points(points, self._shapes.dim)
        require_same(comm, "points or parameter values", point, points)
        flat = points.reshape(-1, points.shape[-1])
        claims = []
        with collective(comm):
            locator = self._locator(point)
            for start in range(0, max(len(flat), 1), _BATCH):
                found = locator.locate(flat[start : start + _BATCH])
                values = evaluate(point, locator, found)
                claims.append((start + found.points, found.distances, ids[found.cells], values))
        claims = [claim for piece in comm.allgather(claims) for claim in piece]
        which, distances, cell_ids, values = map(np.concatenate, zip(*claims, strict=True))
        best = best_claims(which, distances, cell_ids) if comm.size > 1 else slice(None)
        answer = np.full((len(flat), *values.shape[1:]), np.nan)
        answer[which[best]] = values[best]
        return answer.reshape(points.shape[:-1] + values.shape[1:])

    def _locator(self, point: Array) -> Locator:
        last, shapes = self._last, self._shapes
        if last is None or last[0] != point.tobytes():
            locator = Locator(shapes.deformed(point), shapes.order, shapes.cell_ids)
            last = self._last = point.tobytes(), locator
        return last[1]


def _checked_points(points: ArrayLike, dim: int) -> Array:
    try:
        array = np.asarray(points)
    except ValueError:  # a ragged list
        array = np.asarray(None)
    if array.shape == (0,):
        array = np.empty((0, dim))
    if array.dtype.kind not in "fiu" or array.shape[-1:] != (dim,):
        raise HDGPGDError(
            f"Points must be real numbers of shape (n, {dim}), with one point in each row. "
            f"These have shape {array.shape} and type {array.dtype}."
        )
    return array.astype(float, copy=False)
