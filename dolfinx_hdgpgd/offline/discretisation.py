"""A user's problem, discretised: its conditions, its operator, its load cases and its outputs."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core import body_names
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, largest
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.memory import check_memory
from dolfinx_hdgpgd.mapping.affine import ModeJacobians
from dolfinx_hdgpgd.mapping.deformation import Deformation
from dolfinx_hdgpgd.mapping.from_cad.wall_motion import WallError
from dolfinx_hdgpgd.model.parts import Shapes
from dolfinx_hdgpgd.offline.to_model import model_function, model_shapes
from dolfinx_hdgpgd.parametric.fingerprint import Fingerprint
from dolfinx_hdgpgd.stokes.bodies.balance import refuse_net_inflow, refuse_pistons
from dolfinx_hdgpgd.stokes.bodies.body import Body, FreeBody
from dolfinx_hdgpgd.stokes.bodies.mobility import Superposition
from dolfinx_hdgpgd.stokes.conditions.assignment import impose_conditions, slip_walls
from dolfinx_hdgpgd.stokes.conditions.boundary import tags_of
from dolfinx_hdgpgd.stokes.conditions.drops import impose_drops
from dolfinx_hdgpgd.stokes.conditions.hydrostatics import take_out_hydrostatics
from dolfinx_hdgpgd.stokes.conditions.released_slip import with_released_slip
from dolfinx_hdgpgd.stokes.conditions.standard import Condition
from dolfinx_hdgpgd.stokes.conditions.volume import add_resistance, add_source
from dolfinx_hdgpgd.stokes.estimator.shape_errors import Estimator
from dolfinx_hdgpgd.stokes.full_order import Stokes
from dolfinx_hdgpgd.stokes.identity import fingerprint
from dolfinx_hdgpgd.stokes.operator.assembly import StokesOperator
from dolfinx_hdgpgd.stokes.operator.blocks import stokes_cell
from dolfinx_hdgpgd.stokes.operator.equations import Equations
from dolfinx_hdgpgd.stokes.outputs.bodies import body_measures
from dolfinx_hdgpgd.stokes.outputs.standard import Output, measured
from dolfinx_hdgpgd.stokes.placement import placed_coefficients

# A part of the fingerprint. Files of the first releases are known by its absence.
_HYDROSTATICS = "boundary data or source (the ambient pressure or gravity)"


def is_released(stored: Fingerprint) -> bool:
    """Whether a file with this fingerprint is from the first releases."""
    return _HYDROSTATICS not in stored


@dataclass(frozen=True, kw_only=True)
class Statement:
    """The checked arguments of a `StokesProblem`, but for its mesh and its mapping."""

    boundaries: Mapping[Any, Condition]
    outputs: Mapping[str, Output]
    degree: int
    viscosity: Any
    resistance: Any
    source: Any
    axisymmetric: bool
    tau: float
    petsc_options: Mapping[str, Any] | None
    jit_options: dict[str, Any] | None


class Discretisation:
    """The full-order problem. Construction is collective.

    Args:
        deformation: The mapping on its mesh.
        statement: The rest of the problem.
        floating: The tags of interior facets that drift with the mesh.
        as_released: Whether to discretise as the first releases did. See `as_stored`.
        whole_pressure: Whether to solve for the hydrostatic pressure too, as the paper does.
    """

    def __init__(
        self,
        deformation: Deformation,
        statement: Statement,
        floating: frozenset[int],
        as_released: bool = False,
        whole_pressure: bool = False,
    ) -> None:
        domain, self.statement, self._floating = deformation.domain, statement, floating
        self._conditions = (
            with_released_slip(statement.boundaries) if as_released else statement.boundaries
        )
        cell = stokes_cell(domain.dim, statement.degree, statement.axisymmetric)
        check_memory(domain.comm, cell, domain.num_cells, domain.num_cells)
        self._modes = ModeJacobians(deformation, cell.axisymmetric)
        # Like cells sit together, so that most batches skip most terms, and all boundary data.
        order = np.lexsort([domain.cell_ids, domain.boundary_tags.max(axis=1), *self._modes.moving])
        self.layout = Layout(deformation, cell, order, statement.jit_options)
        walls, self._kinks = slip_walls(self.layout, self._conditions)
        if any(domain.comm.allgather(walls.any())):
            cell = stokes_cell(domain.dim, cell.degree, cell.axisymmetric, has_multipliers=True)
            self.layout = Layout(deformation, cell, order, statement.jit_options, walls)
        self.equations = self._equations(floating, as_released)
        operator = self._operator(local_length=True)
        impose_drops(self.equations, operator.regions)
        refuse_net_inflow(self.equations, operator.regions)
        is_whole = as_released or whole_pressure
        still = None if is_whole else take_out_hydrostatics(self.equations, operator.regions)

        by_tags = sorted(statement.boundaries.items(), key=lambda each: tags_of(domain, each[0]))
        bodies = [Body(key, c, self.equations) for key, c in by_tags if isinstance(c, FreeBody)]
        self.flows = flows = Superposition(self.equations, operator.regions, bodies, still)
        refuse_pistons(flows)
        measures = body_measures(flows)
        for name, output in statement.outputs.items():
            if bodies and name in body_names.ALL:
                raise HDGPGDError(f"The output name {name!r} is taken by the bodies. Use another.")
            measures[name] = measured(name, output, flows)
        identities = {f"output {name!r}": m.identity for name, m in measures.items() if m.identity}
        identities |= placed_coefficients(self.equations, statement.boundaries)
        quantities = flows.quantities(measures)
        if not as_released:
            identities[_HYDROSTATICS] = [still.gravity, still.open_levels] if still else [_zeros]
        self.stokes = Stokes(
            operator,
            flows.cases,
            quantities,
            statement.petsc_options,
            identities,
            still,
        )

    def as_stored(self, stored: Fingerprint) -> "Discretisation":
        """The problem as it was discretised for a file with this fingerprint. Collective.

        The first releases solved for the whole pressure, and had other forces on the kinks of slip
        walls. They joined no cut body, and completed no pressure drop. A problem that none of this
        affects is its own earlier form.
        """
        return self._as_released if is_released(stored) else self

    @property
    def is_as_released(self) -> bool:
        """Whether this is the earlier form of a problem that is discretised otherwise today."""
        return _HYDROSTATICS not in self.stokes.identities

    @property
    def released_faults(self) -> list[str]:
        """What the first releases may have got wrong in this problem, as phrases."""
        slip = ["mistreated a slip wall that has kinks or crosses a periodic side"]
        return slip * self.equations.has_kinks + sorted(self.equations.corrections)

    def corrected(self) -> "Discretisation":
        """The same problem on the same mesh, as it is discretised today. Collective."""
        return Discretisation(self.layout.deformation, self.statement, self._floating)

    def with_whole_pressure(self) -> "Discretisation":
        """The same problem, with no hydrostatic part taken out of its data. Collective."""
        if not self.stokes.hydrostatics:
            return self
        deformation = self.layout.deformation
        return Discretisation(deformation, self.statement, self._floating, whole_pressure=True)

    def earlier_fingerprint(self, stored: Fingerprint, points: Array) -> Fingerprint | None:
        """That of `as_stored`, unless it is this very discretisation. Collective."""
        earlier = self.as_stored(stored)
        return None if earlier is self else fingerprint(earlier.stokes, points)

    @functools.cached_property
    def _as_released(self) -> "Discretisation":
        layout = self.layout
        if self.is_as_released:
            return self
        walls, _ = slip_walls(layout, with_released_slip(self.statement.boundaries))
        has_same_walls = all(layout.comm.allgather(np.array_equal(walls, layout.walls)))
        if has_same_walls and not self.released_faults and not self.flows.hydrostatics:
            return self
        return Discretisation(layout.deformation, self.statement, self._floating, as_released=True)

    @functools.cached_property
    def shapes(self) -> Shapes:
        """The mesh and the mapping as a model keeps them. Collective."""
        return model_shapes(self.layout, self.equations.is_fixed)

    @functools.cached_property
    def tiling(self) -> tuple[list[list[float]], list[int]]:
        """The translations of the periodic pairs, and the tags of their sides. Collective."""
        paired = np.unique(self.layout.tags[self.equations.periodic_facets.is_paired]).tolist()
        translations = [each.translation.tolist() for each in self.equations.periods]
        return translations, sorted(set().union(*self.layout.comm.allgather(paired)))

    @functools.cached_property
    def model_facts(self) -> dict[str, Any]:
        """The members of `ModelData` that the problem alone decides. Collective."""
        stokes, periods = self.stokes, self.equations.periods
        ratio, (translations, paired) = self.equations.ratio, self.tiling
        return {
            "shapes": self.shapes,
            "viscosity": self.equations.viscosity,
            "viscosity_ratio": model_function(stokes, ratio, "The viscosity")
            if ratio.axes
            else None,
            "periods": translations,
            "pressure_drops": [
                model_function(stokes, each.pressure_drop, "A pressure drop") for each in periods
            ],
            "periodic_tags": paired,
        }

    @functools.cached_property
    def length_ratio(self) -> float:
        """The stabilisation's global length over its shortest local one. Collective."""
        operator = self.stokes.operator
        return float(largest(operator.comm, (operator.length / operator.lengths).max(initial=1)))

    @functools.cached_property
    def with_global_length(self) -> Stokes:
        """The problem with one length for all cells, as files of format 1 have it. Collective."""
        if self.length_ratio == 1:
            return self.stokes
        operator, stokes = self._operator(local_length=False), self.stokes
        return Stokes(
            operator,
            stokes.cases,
            stokes.quantities,
            self.statement.petsc_options,
            stokes.identities,
            stokes.hydrostatics,
        )

    @property
    def unknowns(self) -> int:
        """The size of the global system."""
        return int(self.stokes.operator.numbering.starts[-1])

    def estimator(self, wall_error: WallError | None) -> Estimator:
        """What estimates the error of the mesh, given that of the mapping's walls. Collective."""
        return Estimator(self.stokes, self.flows, self.statement.tau, wall_error)

    def _operator(self, local_length: bool) -> StokesOperator:
        return StokesOperator(self.equations, self._modes, self.statement.tau, local_length)

    def _equations(self, floating: frozenset[int], as_released: bool) -> Equations:
        statement = self.statement
        equations = Equations(self.layout, statement.viscosity, as_released)
        equations.kinks = self._kinks
        if statement.source is not None:
            add_source(equations, statement.source)
        if statement.resistance is not None:
            add_resistance(equations, statement.resistance)
        impose_conditions(equations, self._conditions, floating)
        return equations


def _zeros(points: Array) -> Array:
    return np.zeros(len(points))
