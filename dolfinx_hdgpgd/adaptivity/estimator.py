"""The error of the mesh in every field and output, on one shape at a time."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_hdgpgd.adaptivity.discontinuities import velocity_jumps
from dolfinx_hdgpgd.adaptivity.indicators import Indicators, Residuals
from dolfinx_hdgpgd.adaptivity.postprocessing import deformed_nodes
from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.geometry.wall_motion import WallError
from dolfinx_hdgpgd.geometry.walls import wall_distances
from dolfinx_hdgpgd.grading import cellwise_weights
from dolfinx_hdgpgd.hdg.equations import Equations
from dolfinx_hdgpgd.hdg.stokes import Stokes
from dolfinx_hdgpgd.parallel import Array, total
from dolfinx_hdgpgd.pgd.accuracy import form_noise
from dolfinx_hdgpgd.separated.load_cases import LoadCase

_TINY = 1e-300
_FELT = 1e-6  # of the largest: a smaller slope of an output in a form is round-off


@dataclass(frozen=True, eq=False)
class Solved:
    """The exact discrete solutions of all load cases on one shape.

    Attributes:
        point: The shape.
        cases: The load cases.
        solutions: (cases, size).
        forms: The form of each case on each flow, (cases, flows).
        sizes: What the errors of each wanted solution are relative to, (solutions, fields).
    """

    point: Array
    cases: list[LoadCase[Array]]
    solutions: Array
    forms: Array
    sizes: Array


@dataclass(frozen=True, eq=False)
class ShapeErrors:
    """Absolute errors on one shape. Columns are the fields' norms, and then the outputs.

    Attributes:
        point: The shape.
        errors: (columns,).
        sizes: The magnitudes of the fields and outputs, (columns,).
        shares: The part of each error that is due to each of this rank's cells, (cells, columns).
        wall_shares: What the distance from the true walls makes up of that.
        outputs: Their values.
        noise: Their round-off.
        bounds: The root of the product of the flow's energy and each adjoint's, which is the size
            that an output would have if nothing in it cancelled.
        unbounded: For each output, a place at which it diverges under refinement, or else NaN,
            (outputs, dim).
        jump: Likewise, a place at which the given velocity jumps, (dim,).
    """

    point: Array
    errors: Array
    sizes: Array
    shares: Array
    wall_shares: Array
    outputs: Array
    noise: Array
    bounds: Array
    unbounded: Array
    jump: Array


class Estimator:
    """All is collective.

    Args:
        stokes: The full-order problem.
        equations: Its conditions.
        tau: Its stabilisation.
        wall_error: That of a mapping which follows a geometry, whose true walls are then known.
    """

    def __init__(
        self, stokes: Stokes, equations: Equations, tau: float, wall_error: WallError | None
    ) -> None:
        self.stokes, self._equations, self._wall_error = stokes, equations, wall_error
        layout = self._layout = stokes.layout
        self.residuals = Residuals(equations, stokes.operator, tau)
        self._norms = [np.ones((2, len(layout.order)))]
        cellwise = cellwise_weights(layout.comm, layout.vertices, layout.cell.axisymmetric)
        self._norms += [] if cellwise is None else [cellwise]

    def __call__(self, solved: Solved) -> ShapeErrors:
        """The errors of these solutions."""
        quantities, comm, point = self.stokes.quantities, self._layout.comm, solved.point
        found = self.residuals(point, solved.solutions, quantities.flows)
        found = replace(found, energy=total(comm, found.energy))
        slopes = quantities.slopes(point[None], solved.forms[None])[0]
        weights = quantities.superposition(point[None], solved.forms[None])[0]
        # Each wanted solution's energy is measured too, as that error reaches all of its fields.
        energies = np.zeros((len(weights), *slopes.shape[1:]))
        energies[:, : quantities.flows] = weights[:, :, None] * weights[:, None]
        both = np.concatenate([energies, slopes])
        in_cells = np.abs(
            np.tensordot(found.forms[..., : quantities.flows], both, ([1, 2], [1, 2]))
        )
        density = np.tensordot(found.walls[..., : quantities.flows], both, ([2, 3], [1, 2]))
        on_walls = self._wall_errors(point, density, in_cells)
        count = len(weights)
        fields, field_walls = self._fields(
            found, weights, solved.sizes, in_cells[:, :count], on_walls[:, :count]
        )
        parts = np.hstack([fields, (in_cells + on_walls)[:, count:]])
        sums = total(comm, parts.sum(axis=0))
        errors = np.append(np.sqrt(sums[: fields.shape[1]]), sums[fields.shape[1] :])

        outputs = quantities.outputs(point[None], solved.forms[None])
        flows, diagonal = solved.solutions[: quantities.flows], self.stokes.operator.diagonal
        noise = form_noise(comm, diagonal.ravel(), solved.cases, flows)
        roots = np.sqrt(np.diag(found.energy))
        return ShapeErrors(
            point,
            errors,
            np.append(solved.sizes.max(axis=0), quantities.magnitudes(outputs)[0]),
            parts / (sums + _TINY),
            np.hstack([field_walls, on_walls[:, count:]]) / (sums + _TINY),
            outputs[0],
            np.tensordot(np.abs(slopes), noise, 2),
            np.abs(slopes) @ roots[: quantities.flows] @ roots,
            *self._divergences(solved, slopes),
        )

    def _fields(
        self, found: Indicators, weights: Array, sizes: Array, in_cells: Array, on_walls: Array
    ) -> tuple[Array, Array]:
        """Each cell's part in the squared errors of the fields, and the walls' part in that.

        Besides its own error, a cell pollutes all others. A relative error in the energy is taken
        to make the same in the fields, as it does when a corner changes the rate of a flow.
        """
        flows, viscosity = weights.shape[1], self.stokes.operator.viscosity
        own = [
            np.einsum("sa,cab,sb->cs", weights, each, weights).clip(min=0) * norm[:, None]
            for pair in self._norms
            for each, norm in zip((found.velocity, found.stress), pair, strict=True)
        ]
        energies = np.einsum("sa,ab,sb->s", weights, found.energy[:flows, :flows], weights)
        # A uniform flow has no energy, and a fluid at rest has only a pressure.
        scales = np.maximum(energies, _FELT * sizes[:, 1] ** 2 / viscosity) + _TINY
        relative = total(self._layout.comm, (in_cells + on_walls).sum(axis=0)) / scales
        polluted = sizes**2 * (relative / scales)[:, None]
        from_walls = (on_walls[..., None] * polluted).sum(axis=1)
        from_cells = (in_cells[..., None] * polluted + np.stack(own, axis=2)).sum(axis=1)
        return from_cells + from_walls, from_walls

    def _wall_errors(self, point: Array, density: Array, in_cells: Array) -> Array:
        """|∫ density δ| over the facets of each cell, for `density` (facets, points, columns)."""
        layout, walls, known = self._layout, self.residuals.walls, self._wall_error
        distances = walls.mean_distances(deformed_nodes(layout, point))
        if known is not None:
            distances = distances.clip(-known.total, known.total)
        errors = np.abs(distances[:, None] * density.sum(axis=1))
        if known is not None:
            # Kinks cannot show what the mapping adds. Gmsh is slow, so it is asked only if a bound
            # on that would matter.
            bounds = known.mapping * np.abs(density).sum(axis=1)
            sums = total(layout.comm, np.array([x.sum(axis=0) for x in (bounds, errors, in_cells)]))
            errors += bounds
            if known.mapping > 1e-9 * known.total and (sums[0] > sums[1] + sums[2]).any():
                with contextlib.suppress(HDGPGDError):  # the script may be gone
                    errors = np.abs(np.einsum("fpc,fp->fc", density, self._true_distances(point)))
        by_cell = np.zeros_like(in_cells)
        np.add.at(by_cell, walls.cells, errors)
        return by_cell

    def _true_distances(self, point: Array) -> Array:
        layout, walls, points = self._layout, self.residuals.walls, self.residuals.wall_points
        cells, sides, found = wall_distances(layout.deformation, point[None], points)
        distances = np.zeros((*layout.tags.shape, len(points)))
        distances[cells, sides] = found[0]
        return distances[layout.order[walls.cells], walls.sides]

    def _divergences(self, solved: Solved, slopes: Array) -> tuple[Array, Array]:
        """The `unbounded` and the `jump` of `ShapeErrors`."""
        layout, walls, flows = self._layout, self.residuals.walls, slopes.shape[2]
        jumps = velocity_jumps(self._equations, walls, solved.point, solved.cases)
        effects = np.abs(slopes * solved.forms)
        is_felt = (slopes != 0) & (effects >= _FELT * effects.max((1, 2), initial=0, keepdims=True))
        is_singular = np.einsum("fra,oab,frb->fro", jumps, is_felt, jumps[..., :flows])
        is_singular = np.concatenate([is_singular, jumps[..., :1]], axis=2)
        places = walls.ridge_middles(deformed_nodes(layout, solved.point))
        firsts = np.full((is_singular.shape[2], layout.cell.dim), np.nan)
        for column, first in enumerate(firsts):
            found = np.vstack(layout.comm.allgather(places[is_singular[..., column]]))
            if len(found):
                first[:] = found[np.lexsort(found.round(12).T[::-1])[0]]
        return firsts[:-1], firsts[-1]
