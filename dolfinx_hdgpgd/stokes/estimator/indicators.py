"""What each cell adds to the errors of exact discrete solutions.

The error of the form between two load cases a and b is the product of their errors in the operator.
It is estimated by four products of residuals, which need no neighbours and no conditions:

    τ ν / ℓ <u - û, u - û>  +  4 ν (∇u* + L / ν, ∇u* + L / ν)  +  ν / h <P u* - û, P u* - û>
                            +  2 √(h h₀) / (ν k²) <t, t>

Here h is the cell's height over a facet, h₀ its least height, P projects onto the space of û, and
t = τ ν / ℓ (u - û) is the stabilisation's traction. All are taken on the deformed cell.

A resistance σ adds the weight min(σ h / k², √(ν σ)) to the jumps. The second is the friction of a
wall layer that the cell cannot hold. docs/accuracy.md has the reasoning.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.quadrature import facet_rule
from dolfinx_hdgpgd.stokes.estimator.postprocessing import PostProcessing
from dolfinx_hdgpgd.stokes.estimator.solving import Solved
from dolfinx_hdgpgd.stokes.operator.assembly import StokesOperator
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL
from dolfinx_hdgpgd.stokes.operator.equations import Equations

# Fitted to the re-entrant corners of the step and the junction at k = 2 to 4, where this term is
# nearly all and the estimate is in proportion to it. On smooth flows it adds about a half.
_GRADIENT_WEIGHT = 4.0
# Fitted to ducts whose cells are stretched or squeezed 20 times, at k = 1 to 3 and τ = 10 and 100.
# On smooth flows in regular cells it adds about a quarter.
_TRACTION_WEIGHT = 2.0


@dataclass(frozen=True, eq=False)
class CellIndicators:
    """Bilinear forms on the load cases of one shape. The first `flows` cases are flows.

    Attributes:
        forms: Each cell's part in the error of the forms, (cells, cases, cases).
        velocity: That in the squared L² error of the velocity, (cells, flows, flows).
        stress: Likewise for the stress.
        energy: ∫ L : L / ν + σ u · u over all ranks, (cases, cases).
        resistance: σ in each cell.
        dissipation: The mean of the integrand of `energy` in each cell, (cells, cases, cases).
        volumes: Those of the cells.
    """

    forms: Array
    velocity: Array
    stress: Array
    energy: Array
    resistance: Array
    dissipation: Array
    volumes: Array


class Residuals:
    """Makes the `CellIndicators` of any shape. Construction is collective."""

    def __init__(self, equations: Equations, operator: StokesOperator, tau: float) -> None:
        layout = self._layout = equations.layout
        cell, self._viscosity = layout.cell, operator.viscosity
        self._resistances = equations.resistances
        self._process = PostProcessing(layout, operator.viscosity)
        self._rule = facet_rule(cell, 2 * cell.degree + 1)
        self._basis = simplex.legendre(cell.degree + 1, self._rule.points)[0]
        self._trace = cell.trace_values(self._rule.on_facet[0])
        weighted = self._rule.weights[:, None] * self._trace
        projection = self._trace @ np.linalg.solve(self._trace.T @ weighted, weighted.T)
        self._projected_basis = projection @ self._basis
        # The constant of the trace inequality for degree k, after Warburton and Hesthaven (2003).
        self._trace_constant = (cell.degree + 1) * (cell.degree + cell.dim)
        areas = self._facets(layout.deformation.nodes[0, layout.order])[0]
        # τ ν / ℓ times the quadrature weights, (cells, facets, points).
        self._stabilisation = (tau * operator.viscosity / operator.lengths)[:, None, None] * areas
        self._beyond = _regions_beyond(equations, operator)

    def jumps(self, states: Array) -> Array:
        """For `states`, (cells, states, slots), u - û as (cells, states, dim, facets, points)."""
        cell = self._layout.cell
        return self._gaps(cell.named(states)["velocity"], self._basis[..., : cell.basis], states)

    def nodal_jumps(self, states: Array) -> Array:
        """The `jumps` as values of û, (cells, states, facets, dim, nodes)."""
        return (self.jumps(states) @ np.linalg.pinv(self._trace).T).swapaxes(2, 3)

    def resistance(self, point: Array) -> Array:
        """σ in each cell."""
        sigma = np.zeros(len(self._layout.order))
        for cells, function in self._resistances:
            sigma[cells] += function(point[None])[0]
        return sigma

    def layer_resistance(self, point: Array) -> Array:
        """σ on this side of each facet and beyond it, (cells, facets, 2). A wall's is infinite."""
        values = [function(point[None])[0] for _, function in self._resistances]
        beyond = np.array([*values, 0.0, np.inf])[self._beyond]
        return np.stack(np.broadcast_arrays(self.resistance(point)[:, None], beyond), axis=2)

    def straight_weights(self, vertices: Array, sigma: Array) -> Array:
        """About what squared `jumps` weigh in all indicators, with this `layer_resistance`."""
        areas, heights = self._facets(vertices, order=1)
        weights = self._weights(self._stabilisation, areas, heights, sigma)[0]
        return weights + self._viscosity * areas / heights

    def __call__(self, solved: Solved, flows: int) -> CellIndicators:
        """The indicators for the solutions of all cases on one shape. Collective."""
        point, solutions = solved.point, solved.solutions
        cell, viscosity, count = self._layout.cell, self._viscosity, len(solutions)
        nodes, by_cell = self._layout.nodes_at(point), cell.by_cell(solutions).swapaxes(0, 1)
        forms, energy = np.empty((2, len(nodes), count, count))
        volumes = np.empty((len(nodes), 1, 1))
        velocity, stress = np.empty((2, len(nodes), flows, flows))
        resistance, layers = self.resistance(point)[:, None, None], self.layer_resistance(point)
        for cells in self._process.batches(len(nodes)):
            states, basis = by_cell[cells], self._process.basis
            variables = cell.named(states)
            enriched, misfits, weights = self._process(nodes[cells], states)
            areas, heights = self._facets(nodes[cells])
            jumps, sigma = self.jumps(states), resistance[cells]
            gaps = self._gaps(enriched, self._projected_basis, states)
            strain = viscosity * _products(misfits, _GRADIENT_WEIGHT)
            strain += viscosity * _products(gaps, (areas / heights)[:, None, None])
            on_jumps, traction = self._weights(
                self._stabilisation[cells], areas, heights, layers[cells]
            )
            forms[cells] = strain + _products(jumps, on_jumps[:, None, None])

            stress[cells] = _products(jumps[:, :flows], traction[:, None, None])
            stress[cells] += viscosity * strain[:, :flows, :flows]
            enriched[..., : cell.basis] -= variables["velocity"]
            weights = weights[:, None, None]
            velocity[cells] = _products(enriched[:, :flows] @ basis.T, weights)
            # A strong τ holds u and u* back alike. The error in the stress then shows theirs, at
            # the first wavenumber that the cell cannot hold.
            wavenumbers = np.pi * (cell.degree + 1) / heights
            compliance = 1 / (viscosity * (viscosity * wavenumbers**2 + sigma))
            velocity[cells] += _products(jumps[:, :flows], (compliance * traction)[:, None, None])
            mixed = variables["mixed"] @ basis[:, : cell.basis].T
            energy[cells], volumes[cells] = _products(mixed, weights / viscosity), weights.sum(3)
            if self._resistances:
                values = variables["velocity"] @ basis[:, : cell.basis].T
                energy[cells] += _products(values, weights * sigma[..., None])
        return CellIndicators(
            forms=forms,
            velocity=velocity,
            stress=stress,
            energy=total(self._layout.comm, energy.sum(axis=0)),
            resistance=resistance.ravel(),
            dissipation=energy / volumes,
            volumes=volumes.ravel(),
        )

    def _gaps(self, velocity: Array, basis: Array, states: Array) -> Array:
        """A `velocity` with this `basis` on the facets less the û of `states`, as in `jumps`."""
        traces = (self._layout.cell.by_facet(states) @ self._trace.T).swapaxes(2, 3)
        return np.tensordot(velocity, basis, (3, 2)) - traces

    def _weights(
        self, stabilisation: Array, areas: Array, heights: Array, sigma: Array
    ) -> tuple[Array, Array]:
        """The weights of the jumps in the error of the forms, and in that of the stress."""
        viscosity, reach = self._viscosity, heights / self._trace_constant
        ours, theirs = (
            np.minimum(each * reach, np.sqrt(viscosity * each)) for each in np.split(sigma, 2, 2)
        )
        # More open fluid beyond the facet yields, however thin the layer on this side is.
        friction = np.minimum(ours, theirs + viscosity / reach)
        # The stabilisation's traction stands for the part of the stress beyond degree k.
        traction = stabilisation**2 / np.where(areas > 0, areas, np.inf) * reach
        # In a thin cell, an imbalance on a narrow facet does not reach as far as the cell is long.
        thinness = np.sqrt(heights.mean(axis=2).min(axis=1)[:, None, None] / heights)
        imbalance = _TRACTION_WEIGHT * thinness * traction / viscosity
        return stabilisation + friction * areas + imbalance, traction

    def _facets(self, nodes: Array, order: int | None = None) -> tuple[Array, Array]:
        """The quadrature weights, and the cells' heights, each (cells, facets, points)."""
        cell, order = self._layout.cell, order or self._layout.deformation.order
        points = self._rule.points.reshape(-1, cell.dim)
        shape = len(nodes), *self._rule.points.shape[:2]
        jacobians = simplex.gradients_at(nodes, order, points)
        jacobians = jacobians.reshape(*shape, cell.dim, cell.dim)
        normals = simplex.outward_normals(jacobians, np.arange(cell.facets)[:, None])
        areas = np.linalg.norm(normals, axis=-1)
        heights = np.abs(simplex.determinant(jacobians)) / areas
        if cell.axisymmetric:
            areas *= np.abs(simplex.values_at(nodes, order, points)[..., RADIAL]).reshape(shape)
        return areas * self._rule.weights, heights


def _regions_beyond(equations: Equations, operator: StokesOperator) -> Array:
    """Which resistance holds beyond each facet: -2 for none, and -1 if no fluid is beyond."""
    cell, numbering = equations.layout.cell, operator.numbering
    own = np.full(len(equations.is_fixed), -2)
    for number, (cells, _) in enumerate(equations.resistances):
        own[cells] = number

    def summed(values: Array) -> Array:
        sums = numbering.summed(np.ones(numbering.dofs.shape) * values[:, None])[:, :-1]
        return sums[:, : sums.shape[1] // cell.dim : cell.facet_basis].round().astype(int)

    return np.where(summed(np.ones(len(own))) == 2, summed(own) - own[:, None], -1)


def _products(values: Array, weights: Array | float) -> Array:
    """The weighted products of `values`, (cells, states, ...), as (cells, states, states)."""
    shape = *values.shape[:2], -1
    return (values * weights).reshape(shape) @ values.reshape(shape).mT
