"""The discrete Stokes operator of every shape."""

import functools
from collections.abc import Sequence

import numpy as np

from dolfinx_hdgpgd.cells.grading import length_fractions
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.batch import times
from dolfinx_hdgpgd.hdg.diffusion import MappedBlocks, Stabilisation, global_length
from dolfinx_hdgpgd.hdg.forms import ScalarForms
from dolfinx_hdgpgd.hdg.numbering import Numbering
from dolfinx_hdgpgd.hdg.separation import factor_features
from dolfinx_hdgpgd.hdg.terms import Part, SeparatedOperator, Terms
from dolfinx_hdgpgd.mapping.affine import ModeJacobians
from dolfinx_hdgpgd.parametric.coefficient import Function, stacked
from dolfinx_hdgpgd.stokes.operator.blocks import StokesBatch
from dolfinx_hdgpgd.stokes.operator.components import Components
from dolfinx_hdgpgd.stokes.operator.equations import Constraints, Equations
from dolfinx_hdgpgd.stokes.operator.resistance import Resistance


class StokesOperator:
    """A(μ) as a sum of parts, with its constraints and its unknowns. Everything is collective.

    Args:
        equations: What the conditions have made of it.
        regions: The connected components of the fluid.
        forms: The scalar forms of the layout.
        modes: The Jacobians of the mapping's modes.
        coefficients: All those of the problem, with its bodies and its outputs.
        tau: The τ of the stabilisation τ ν / ℓ.
        local_length: Whether ℓ shrinks in cells that are far smaller than most.

    Attributes:
        layout: The state vectors.
        viscosity: The reference viscosity, at which the operator is.
        ratio: The true viscosity over the reference, as a function of the parameters.
        scales: Positive functions of the parameters whose ratios matter to the flow.
        resistances: Some cells, with σ over the viscosity's ratio.
        length: The global ℓ.
        lengths: The ℓ of each cell.
    """

    def __init__(
        self,
        equations: Equations,
        regions: Components,
        forms: ScalarForms,
        modes: ModeJacobians,
        coefficients: Sequence[Function],
        tau: float,
        local_length: bool,
    ) -> None:
        layout, viscosity = self.layout, self.viscosity = equations.layout, equations.viscosity
        self.comm, self.cell, self.ratio = layout.comm, layout.cell, equations.ratio
        self.scales, self.resistances = equations.scales, equations.resistances
        self.forms, self.regions, self._factors = forms, regions, coefficients
        self.constraints = Constraints(equations)
        self.numbering = Numbering(
            layout,
            self.forms,
            self.constraints.free,
            self.regions.pinned[:, None],
            equations.periodic_facets,
        )
        self.periodic_sides = equations.periodic_facets.is_paired.astype(float)
        self.free_bodies = equations.is_free_body.astype(float)
        self.length = global_length(layout)
        self.lengths = np.full(len(layout.order), self.length)
        if local_length:
            self.lengths *= length_fractions(self.comm, layout.vertices)
        mapped = MappedBlocks(layout, self.forms, modes, viscosity)
        self._parts: list[Part] = [
            mapped,
            Stabilisation(layout, self.forms, tau * viscosity / self.lengths),
            *(
                Resistance(mapped, cells, sigma, viscosity)
                for cells, sigma in equations.resistances
            ),
            *(term for terms in equations.wall_terms.values() for term in terms),
        ]

    def factors(self, points: Array) -> Array:
        """The user's functions of the parameters, of which the operator is a smooth function."""
        return stacked([self.layout.deformation.factors, *self._factors], points)

    @functools.cached_property
    def features(self) -> Array:
        """Points of the box that stand for the narrow features of `factors`."""
        return np.vstack(
            [self.layout.deformation.features, factor_features(self._factors, self.layout.box)]
        )

    def at(self, point: Array) -> SeparatedOperator:
        """The exact operator of one shape, as a single term."""
        matrices = [each for part in self._parts for each in part.at(point)]
        return self.assembled(Terms(matrices))

    def assembled(self, terms: Terms) -> SeparatedOperator:
        """The operator's `terms`, ready to act on state vectors."""
        return SeparatedOperator(self.layout, terms, StokesBatch)

    def terms(self, tolerance: float) -> Terms:
        """The terms for all shapes, exact or to a relative `tolerance`, and not yet assembled."""
        terms, *others = (part.separated(tolerance) for part in self._parts)
        box, features = self.layout.box, self.features
        for other in others:
            count = 0 if len(other) == 1 else 1000 + 2 * (len(terms) + len(other))
            terms = terms.plus(other, np.vstack([box.centre, box.sample(count), features]))
        return terms

    @functools.cached_property
    def diagonal(self) -> Array:
        """`diagonal_at` the centre of the box. Stored fingerprints depend on it."""
        return self.diagonal_at(self.layout.box.centre)

    def diagonal_at(self, point: Array) -> Array:
        """(cells, slots): the weights of a natural norm, like ν|∇u|² + (|L|² + p²)/ν."""
        cell = self.cell
        diagonal = np.empty((len(self.layout.order), cell.slots))
        for batch in self.at(point).batches:
            blocks = batch.blocks[0]
            assert blocks.mass is not None and blocks.derivative is not None
            assert blocks.stabilisation is not None
            velocity, mixed, pressure = cell.split(diagonal[batch.cells])
            pressure[...] = mass = np.einsum("cii->ci", blocks.mass)
            mixed[...] = mass[:, None]
            stiffness = times(np.tile(1 / mass, cell.dim), blocks.derivative**2)
            velocity[...] = (stiffness + np.einsum("cii->ci", blocks.stabilisation))[:, None]
            if blocks.resistance is not None:
                # Towards Darcy's limit, a velocity takes more force and so a larger pressure.
                resistance = np.einsum("cii->ci", blocks.resistance)
                drag = 1 + resistance.sum(axis=1) / velocity[:, 0, : cell.basis].sum(axis=1)
                velocity *= drag[:, None, None]
                pressure /= drag[:, None]
            stress = pressure.mean(axis=1) / cell.facet_basis
            cell.multipliers(diagonal[batch.cells])[...] = stress[:, None, None, None]
        # On the axis, û has no weight. Any positive number does, so long as it has the right units.
        cells, facets = np.nonzero(self.constraints.on_axis)
        cell.by_facet(diagonal)[cells, facets] = diagonal[cells, :1, None]
        return diagonal

    @functools.cached_property
    def condensed_scaling(self) -> Array:
        """What brings the global matrix's entries near 1, in any units."""
        return self.numbering.scaling_by(self.diagonal)

    def with_true_stress(self, state: Array, point: Array) -> Array:
        """A copy of `state` in which p and L are those of the true viscosity."""
        state = state.copy()
        _, mixed, pressure = self.cell.split(self.cell.by_cell(state))
        for stress in (mixed, pressure):
            stress *= self.ratio(point[None])[0]
        return state
