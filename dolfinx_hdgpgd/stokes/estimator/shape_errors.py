"""The error of the mesh in every field and output, on one shape at a time."""

from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, largest, total
from dolfinx_hdgpgd.mapping.from_cad.boundary_modes import WallError
from dolfinx_hdgpgd.pgd.error_measure import TINY, Errors, form_noise
from dolfinx_hdgpgd.stokes.bodies.mobility import MobilityProblem
from dolfinx_hdgpgd.stokes.estimator.boundary_facets import WallFacets
from dolfinx_hdgpgd.stokes.estimator.corners import Corners
from dolfinx_hdgpgd.stokes.estimator.data_errors import DataShares, Jump, given_data
from dolfinx_hdgpgd.stokes.estimator.discontinuities import SMALLEST_JUMP, velocity_jumps
from dolfinx_hdgpgd.stokes.estimator.field_errors import FieldErrors
from dolfinx_hdgpgd.stokes.estimator.indicators import CellIndicators, Residuals
from dolfinx_hdgpgd.stokes.estimator.slivers import Slivers
from dolfinx_hdgpgd.stokes.estimator.solving import Solved
from dolfinx_hdgpgd.stokes.estimator.true_walls import TrueWalls
from dolfinx_hdgpgd.stokes.full_order import Stokes

_ROUND_OFF = 1e-14
# Of an output's bound. One that is zero by symmetry stays below this even on a coarse mesh.
_SMALL = 0.03
# Where an opening meets a wall, û is this much further from the true velocity than from the cell's.
_OPENING_WEIGHT = 3.0


@dataclass(frozen=True, eq=False)
class ShapeErrors:
    """Absolute errors on one shape. Columns are those of `Errors.columns`.

    Attributes:
        point: The shape.
        errors: In each of the fields' norms, and in each output.
        sizes: The magnitudes of the fields and outputs.
        shares: The part of each error that is due to each of this rank's cells, (cells, columns).
        wall_shares: What the distance from the true walls makes up of that.
        readings: The outputs without and with the hydrostatic part, (2, outputs).
        magnitudes: Those of both. The smaller is in `sizes`.
        noise: Their round-off.
        bounds: The root of the product of the flow's energy and each adjoint's, which is the size
            that an output would have if nothing in it cancelled.
        unbounded: The numbers of the outputs that have no limit, each with the place to blame.
        jumps: The places at which the given velocity jumps, (places, dim).
        data_jumps: Where any data jump inside this rank's facets and cells.
        data_rates: The power of h in each cell's error if its data are rough, or else infinity.
        corner_rates: Likewise for a corner at each of its vertices, (cells, dim + 1).
    """

    point: Array
    errors: Errors
    sizes: Errors
    shares: Array
    wall_shares: Array
    readings: Array
    magnitudes: Array
    noise: Array
    bounds: Array
    unbounded: dict[int, Array]
    jumps: Array
    data_jumps: list[Jump]
    data_rates: Array
    corner_rates: Array

    @property
    def outputs(self) -> Array:
        """The whole value of each output."""
        return self.readings[1]

    @property
    def is_small(self) -> Array:
        """Whether each of the `magnitudes` is far less than it would be if nothing cancelled."""
        return self.magnitudes <= _SMALL * self.bounds + self.noise


class Estimator:
    """Estimates the error of the mesh on any shape. All is collective.

    Args:
        stokes: The full-order problem.
        flows: Its load cases and its conditions.
        tau: Its stabilisation.
        wall_error: That of a mapping which follows a geometry, whose true walls are then known.
    """

    def __init__(
        self, stokes: Stokes, flows: MobilityProblem, tau: float, wall_error: WallError | None
    ) -> None:
        self._flows, equations = flows, flows.equations
        self.stokes, self.equations, self._layout = stokes, equations, stokes.layout
        self.residuals = Residuals(equations, stokes.operator, tau)
        self.reference_walls = WallFacets(equations)
        self.true_walls = TrueWalls(stokes.layout, self.reference_walls, wall_error)
        self._fields = FieldErrors(stokes.operator)
        self._data = given_data(stokes, self._fields.extent)

    def __call__(self, solved: Solved) -> ShapeErrors:
        """The errors of these solutions."""
        quantities, comm, point = self.stokes.quantities, self._layout.comm, solved.point
        found, walls = self.residuals(solved, quantities.flows), WallFacets(self.equations, point)
        slopes = quantities.slopes(point[None], solved.forms[None])[0]
        weights = quantities.superposition(point[None], solved.forms[None])[0]
        at_ridges = velocity_jumps(self.equations, walls, solved)
        # A body's motions are continuous, however coarse its facets.
        at_ridges[..., 1 : quantities.flows] = 0.0
        found, corner_rates = Corners(self.equations, walls, solved).completed(found, at_ridges)
        in_energy, in_outputs = self._form_errors(solved, walls, found, weights, slopes)
        in_energy = np.maximum(in_energy, self._speed_errors(found, weights, in_outputs))
        data = DataShares(self._layout, len(slopes), len(solved.cases))
        for datum in self._data:
            datum.add_to(data, solved, slopes, found.resistance)
        in_outputs[0] += data.outputs + self._open_strain_errors(solved, slopes)
        jumps, unbounded = self._divergences(solved, slopes, walls, np.isinf(at_ridges), data)
        damping = self._fields.away_from(jumps, walls.nodes.mean(axis=1))
        in_fields = self._fields(found, weights, solved.sizes, in_energy, damping, data)
        outputs = quantities.outputs(point[None], solved.forms[None])
        readings, magnitudes = (each[:, 0] for each in quantities.readings(point[None], outputs))
        least = magnitudes.min(axis=0) / self.stokes.operator.length
        in_outputs[1] += self.true_walls.drift(least, total(comm, in_outputs.sum(axis=(0, 1))))
        parts = np.concatenate([in_fields, in_outputs], axis=2)
        sums = total(comm, parts.sum(axis=(0, 1)))
        squares, output_errors = np.split(sums, [in_fields.shape[2]])

        flows, diagonal = solved.solutions[: quantities.flows], self.stokes.diagonal
        noise = form_noise(comm, diagonal.ravel(), solved.cases, flows)
        roots = np.sqrt(np.diag(found.energy))
        return ShapeErrors(
            point=point,
            errors=Errors(np.sqrt(squares), output_errors),
            sizes=Errors(solved.sizes.max(axis=0), magnitudes.min(axis=0)),
            shares=parts.sum(axis=0) / (sums + TINY),
            wall_shares=parts[1] / (sums + TINY),
            readings=readings,
            magnitudes=magnitudes,
            noise=np.tensordot(np.abs(slopes), noise, 2),
            bounds=np.abs(slopes) @ roots[: quantities.flows] @ roots,
            unbounded=unbounded,
            jumps=jumps,
            data_jumps=data.jumps,
            data_rates=data.rates,
            corner_rates=corner_rates,
        )

    def _form_errors(
        self,
        solved: Solved,
        walls: WallFacets,
        found: CellIndicators,
        weights: Array,
        slopes: Array,
    ) -> list[Array]:
        """The errors in each solution's energy, and those in each output.

        Each is (2, cells, count), for the cells and for their walls. Signs count within a cell, so
        that the errors of several forms may cancel there, as they do in a free body's speed.
        """
        flows = weights.shape[1]
        energies = np.zeros((len(weights), *slopes.shape[1:]))
        energies[:, :flows] = weights[:, :, None] * weights[:, None]
        both = np.concatenate([energies, slopes])
        in_cells = np.abs(np.einsum("cab,oab->co", found.forms[..., :flows], both))
        slivers = Slivers(self._flows, walls, solved, found)
        parts = self.true_walls.added(solved.point, walls, found, slivers, both, in_cells)
        return np.split(parts, [len(weights)], axis=2)

    def _speed_errors(self, found: CellIndicators, weights: Array, in_outputs: Array) -> Array:
        """The errors in each solution's energy that those in the free bodies' speeds amount to.

        A body that turns almost freely dissipates little, but the flow scales with its speed.
        """
        (solutions, flows), rigid = weights.shape, self._flows.rigid
        norms = np.sqrt(np.diag(found.energy)[rigid])
        energies = np.einsum("sa,ab,sb->s", weights, found.energy[:flows, :flows], weights)
        speeds = in_outputs[..., : solutions * len(norms)]
        speeds = speeds.reshape(*speeds.shape[:2], solutions, len(norms))
        return speeds @ norms * np.sqrt(energies.clip(min=0))

    def _open_strain_errors(self, solved: Solved, slopes: Array) -> Array | float:
        """Each cell's part in each output's error by the dissipation's term on open boundaries.

        That term has no adjoint, so its error is of first order in that of û. It is taken to be the
        change that the cells' own velocity makes in place of û.
        """
        layout, cell, quantities = self._layout, self._layout.cell, self.stokes.quantities
        if quantities.bilinear is None:
            return 0.0
        (first, form), flows = quantities.bilinear, solved.solutions[: quantities.flows]
        jumps = self.residuals.nodal_jumps(cell.by_cell(flows).swapaxes(0, 1))
        jumps *= (self.equations.is_open & layout.is_exterior)[:, None, :, None, None]
        changes = np.zeros_like(flows)
        cell.by_facet(cell.by_cell(changes))[...] = jumps.swapaxes(0, 1)
        terms = form.coefficients(solved.point[None])[0]
        moved = np.tensordot(terms, form.products(changes, flows), 1)
        errors = np.abs(np.tensordot(slopes[:, first : first + len(flows)], moved + moved.T, 2))
        shares = np.abs(jumps).sum(axis=(1, 2, 3, 4))
        return np.outer(shares / (total(layout.comm, shares.sum()) or 1), _OPENING_WEIGHT * errors)

    def _divergences(
        self, solved: Solved, slopes: Array, walls: WallFacets, jumps: Array, data: DataShares
    ) -> tuple[Array, dict[int, Array]]:
        """The `jumps` and the `unbounded` of `ShapeErrors`."""
        flows, jumps = slopes.shape[2], jumps.reshape(-1, len(solved.cases))
        middles = walls.ridge_middles.reshape(-1, walls.nodes.shape[2])
        peak = largest(self._layout.comm, np.abs(solved.liftings[0]).max(initial=0))
        are_large = data.wall_jumps > SMALLEST_JUMP * peak
        middles = np.vstack([middles, data.wall_places[are_large]])
        jumps = np.vstack([jumps, data.wall_cases[are_large]])
        middles *= np.abs(middles) > _ROUND_OFF * self._fields.extent  # so the origin reads (0, 0)
        is_singular = np.einsum("pa,oab,pb->op", jumps, slopes != 0, jumps[:, :flows])

        def places(chosen: Array) -> Array:
            return np.unique(np.vstack(self._layout.comm.allgather(middles[chosen])), axis=0)

        found = {output: places(chosen) for output, chosen in enumerate(is_singular)}
        return places(jumps[:, 0]), {n: each[0] for n, each in found.items() if len(each)}
