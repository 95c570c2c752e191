"""A user's problem, discretised on one mesh.

Set-up goes one way. `set_up` fixes the mesh and the mapping, and the conditions say which facets
need multipliers. Then follow the layout, the equations, which are frozen, the load cases of the
bodies and the outputs, and the operator.
"""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_hdgpgd.hdg.forms import ScalarForms
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.memory import check_memory
from dolfinx_hdgpgd.hdg.ordered_mesh import OrderedMesh
from dolfinx_hdgpgd.mapping.affine import ModeJacobians
from dolfinx_hdgpgd.mapping.deformation import Deformation
from dolfinx_hdgpgd.mapping.distortion import check_unfolded
from dolfinx_hdgpgd.mapping.mapping import (
    Mapping,
    deformation_of,
    known_distortion,
    remade,
    unfollowed_constants,
    with_periodic_sides,
)
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.mesh.meshing import remesh
from dolfinx_hdgpgd.offline.to_model import model_function, model_shapes
from dolfinx_hdgpgd.stokes.bodies.body import free_bodies
from dolfinx_hdgpgd.stokes.bodies.mobility import MobilityProblem
from dolfinx_hdgpgd.stokes.conditions.assignment import (
    AssignedConditions,
    add_resistance,
    add_source,
)
from dolfinx_hdgpgd.stokes.conditions.drops import impose_drops
from dolfinx_hdgpgd.stokes.conditions.hydrostatics import take_out_hydrostatics
from dolfinx_hdgpgd.stokes.conditions.periodic import periodic_pairs, periodic_tags, sides_match
from dolfinx_hdgpgd.stokes.estimator.shape_errors import Estimator
from dolfinx_hdgpgd.stokes.full_order import Stokes
from dolfinx_hdgpgd.stokes.identity import identities
from dolfinx_hdgpgd.stokes.interfaces import with_interfaces_held
from dolfinx_hdgpgd.stokes.operator.assembly import StokesOperator
from dolfinx_hdgpgd.stokes.operator.blocks import stokes_cell
from dolfinx_hdgpgd.stokes.operator.components import Components
from dolfinx_hdgpgd.stokes.operator.equations import Equations
from dolfinx_hdgpgd.stokes.outputs.bodies import body_measures
from dolfinx_hdgpgd.stokes.outputs.standard import measured
from dolfinx_hdgpgd.stokes.solvability import refuse_free_motion, refuse_net_inflow, refuse_pistons
from dolfinx_hdgpgd.stokes.solver.driver import Solver
from dolfinx_hdgpgd.stokes.statement import Statement


class Discretisation:
    """The full-order problem. Construction is collective.

    Args:
        statement: The problem, but for its mesh and its mapping.
        mapping: How the mesh deforms.
        deformation: The mapping on the mesh.
        notes: Where the mesh and the mapping depart from the problem.
    """

    def __init__(
        self,
        statement: Statement,
        mapping: Mapping,
        deformation: Deformation,
        notes: Sequence[str] = (),
    ) -> None:
        self.statement, self.mapping, self.notes = statement, mapping, list(notes)
        domain, shape = deformation.domain, (statement.degree, statement.axisymmetric)
        conditions = AssignedConditions(domain, statement.boundaries)
        cell = stokes_cell(domain.dim, *shape)
        check_memory(domain.comm, cell, domain.num_cells, domain.num_cells)
        modes = ModeJacobians(deformation, cell.axisymmetric)
        # Like cells sit together, so that most batches skip most terms, and all boundary data.
        order = np.lexsort([domain.cell_ids, domain.boundary_tags.max(axis=1), *modes.moving])
        mesh = OrderedMesh(deformation, cell, order, statement.jit_options)
        walls, kinks = conditions.slip_walls(mesh)
        cell = stokes_cell(domain.dim, *shape, has_multipliers=mesh.anywhere(walls))
        self.layout = Layout(deformation, cell, order, statement.jit_options, walls)
        forms = ScalarForms(deformation, cell)

        equations = Equations(self.layout, statement.viscosity, kinks, statement.joins_periods)
        add_source(equations, statement.source)
        add_resistance(equations, statement.resistance)
        conditions.impose(equations, mapping.floating_tags)
        regions = Components(equations, forms)
        refuse_free_motion(equations, regions)
        impose_drops(equations, regions)
        refuse_net_inflow(equations, regions)
        still = take_out_hydrostatics(equations, regions) if statement.splits_pressure else None
        self.equations = equations.frozen()

        bodies = free_bodies(equations, conditions.by_key)
        self.flows = flows = MobilityProblem(equations, regions, bodies, still)
        refuse_pistons(flows)
        measures = body_measures(flows)
        measures |= {name: measured(name, each, flows) for name, each in statement.outputs.items()}

        coefficients = flows.coefficients([*measures.values()])
        tau, is_local = statement.tau, statement.has_local_lengths
        operator = StokesOperator(equations, regions, forms, modes, coefficients, tau, is_local)
        wanted = flows.cases, flows.quantities(measures), statement.petsc_options
        self.stokes = Stokes(operator, *wanted, identities(flows, measures), still)

    def restated(self, **changes: Any) -> "Discretisation":
        """The problem with these `changes` to its statement, on the same mesh. Collective."""
        statement = replace(self.statement, **changes)
        return Discretisation(statement, self.mapping, self.layout.deformation, self.notes)

    def free_factorisation(self) -> None:
        """Give back the memory of the last factorisation. Collective."""
        self.stokes.solver = Solver(self.stokes.operator, self.statement.petsc_options)

    @functools.cached_property
    def tiling(self) -> tuple[list[list[float]], list[int]]:
        """The translations of the periodic pairs, and the tags of their sides. Collective."""
        paired = np.unique(self.layout.tags[self.equations.periodic_facets.is_paired]).tolist()
        translations = [each.translation.tolist() for each in self.equations.periods]
        return translations, sorted(set().union(*self.layout.comm.allgather(paired)))

    @functools.cached_property
    def model_facts(self) -> dict[str, Any]:
        """The members of `ModelData` that the problem alone decides. Collective."""
        stokes, equations, (translations, paired) = self.stokes, self.equations, self.tiling
        ratio, drops = equations.ratio, [each.pressure_drop for each in equations.periods]
        return {
            "shapes": model_shapes(self.layout, equations.is_fixed),
            "viscosity": equations.viscosity,
            "viscosity_ratio": model_function(stokes, ratio, ratio.what) if ratio.axes else None,
            "periods": translations,
            "pressure_drops": [model_function(stokes, each, "A pressure drop") for each in drops],
            "periodic_tags": paired,
        }

    @property
    def unknowns(self) -> int:
        """The size of the global system."""
        return int(self.stokes.operator.numbering.starts[-1])

    def estimator(self) -> Estimator:
        """What estimates the error of the mesh and of the mapping's walls. Collective."""
        return Estimator(self.stokes, self.flows, self.statement.tau, self.mapping.wall_error)


def set_up(
    statement: Statement, mesh: Domain, mapping: Mapping, remake: bool = False
) -> Discretisation:
    """The problem on `mesh`, or on a new mesh of its script if periodic sides do not match.

    The mapping is made again for a new mesh or if told to `remake`, and if it lets interfaces drift
    or periodic sides slide apart.
    """
    pairs = periodic_pairs(statement.boundaries)
    if mesh.source and mesh.source.has_geometry and not sides_match(mesh, pairs):
        mesh, remake = remesh(mesh, periodic=pairs), True
    mapping = remade(mapping, mesh) if remake else mapping
    mapping, drifts = with_interfaces_held(mapping, mesh, statement)
    notes = [*mesh.misfits.values(), *drifts, *unfollowed_constants(mapping, mesh)]
    mapping = with_periodic_sides(mapping, mesh, periodic_tags(mesh, statement.boundaries))
    deformation = deformation_of(mapping, mesh, statement.degree, statement.jit_options)
    check_unfolded(deformation, statement.axisymmetric, known_distortion(mapping, mesh))
    return Discretisation(statement, mapping, deformation, notes)


def set_up_again(statement: Statement, mesh: Domain, mapping: Mapping) -> Discretisation:
    """The problem with the `mapping` of another mesh, whose warnings the user has had already."""
    with warnings.catch_warnings(action="ignore"):
        return set_up(statement, mesh, mapping, remake=True)
