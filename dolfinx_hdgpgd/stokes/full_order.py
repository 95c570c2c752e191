"""The full-order problem: an operator, its load cases, and what is wanted of them."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.contributions import Contribution, vector_at
from dolfinx_hdgpgd.hdg.terms import SeparatedOperator
from dolfinx_hdgpgd.parametric.load_cases import LoadCase, Quantities, functionals
from dolfinx_hdgpgd.parametric.spacing import Spacing
from dolfinx_hdgpgd.pgd.error_measure import solution_sizes
from dolfinx_hdgpgd.stokes.operator.assembly import StokesOperator
from dolfinx_hdgpgd.stokes.operator.hydrostatics import Hydrostatics
from dolfinx_hdgpgd.stokes.operator.norms import FieldNorms
from dolfinx_hdgpgd.stokes.operator.scales import problem_spacing
from dolfinx_hdgpgd.stokes.solver.driver import Solver


@dataclass(frozen=True, eq=False)
class FullOrder:
    """The result of a full-order solve. Only its states and outputs have the hydrostatic pressure.

    Attributes:
        operator: The operator of that shape.
        cases: The load cases on it.
        flows: The state vector of each flow, (flows, size).
        forms: The form of each case on each flow, (cases, flows).
        states: The state vector of each solution, (solutions, size).
        outputs: The value of each output.
    """

    operator: SeparatedOperator
    cases: list[LoadCase[Array]]
    flows: Array
    forms: Array
    states: Array
    outputs: Array


class Stokes:
    """Solves for one shape at a time, with all evaluated on that shape. All is collective.

    Attributes:
        cases: The load cases, flows first, by the names that messages give them.
        identities: For each output with no load case, functions that tell it from others.
        hydrostatics: The pressure that the load cases leave out, if any.
    """

    def __init__(
        self,
        operator: StokesOperator,
        cases: dict[str, LoadCase[list[Contribution]]],
        quantities: Quantities,
        petsc_options: Mapping[str, Any] | None,
        identities: Mapping[str, Sequence[Callable[[Array], Array]]],
        hydrostatics: Hydrostatics | None,
    ) -> None:
        self.identities, self.hydrostatics = identities, hydrostatics
        self.operator, self.cases, self.quantities = operator, cases, quantities
        self.layout, self.solver = operator.layout, Solver(operator, petsc_options)

    @functools.cached_property
    def norms(self) -> FieldNorms:
        """The norms of the fields."""
        return FieldNorms(self.operator)

    @functools.cached_property
    def spacing(self) -> Spacing:
        """How to spread points over the box, so that they reach every decade of its ranges."""
        flow = next(iter(self.cases.values()))
        return problem_spacing(self.operator, [*flow.load, *flow.lifting])

    @functools.cached_property
    def diagonal(self) -> Array:
        """The operator's diagonal, in the middle decade of every range."""
        centre = self.spacing.centre
        is_plain = np.array_equal(centre, self.layout.box.centre)
        return self.operator.diagonal if is_plain else self.operator.diagonal_at(centre)

    def solve(self, point: Array, flows: Array | None = None) -> FullOrder:
        """The flows and the outputs at `point`. Given the `flows`, it only measures them."""
        (operator, cases, loads), count = self.assembled(point), self.quantities.flows
        if flows is None:
            self.solver.factorise(operator, np.ones(1))
            flows = self.solver.solve_closely(
                loads[:count], lambda vectors: operator.apply(np.ones((len(vectors), 1)), vectors)
            )
            flows += [case.lifting for case in cases[:count]]
        forms = self.quantities.forms(self.layout.comm, point, loads, flows)
        states = self.quantities.superposition(point[None], forms[None])[0] @ flows
        states[0] += self.static_state(point)
        self.operator.constraints.fill_axis(states)
        outputs = self.quantities.outputs(point[None], forms[None])
        outputs = self.quantities.whole(point[None], outputs)
        return FullOrder(operator, cases, flows, forms, states, outputs[0])

    def assembled(self, point: Array) -> tuple[SeparatedOperator, list[LoadCase[Array]], Array]:
        """The operator of one shape, as a single term, its load cases and their `functionals`."""
        cases = [self.at(case, point) for case in self.cases.values()]
        operator = self.operator.at(point)
        return operator, cases, functionals(cases, operator.apply, np.ones(1))

    def sizes(self, operator: SeparatedOperator, point: Array, flows: Array, forms: Array) -> Array:
        """What the errors of the fields are relative to on one shape, (solutions, fields)."""
        products = functools.partial(self.norms.products, operator)
        return solution_sizes(self.quantities, point, flows, forms, products, np.ones(1))

    def at(self, case: LoadCase[list[Contribution]], point: Array) -> LoadCase[Array]:
        """The vectors of `case` for one shape."""
        size = self.layout.size
        return LoadCase(vector_at(case.load, point, size), vector_at(case.lifting, point, size))

    def lifting(self, point: Array) -> Array:
        """The lifting of the first flow, which a model leaves to its problem."""
        return vector_at(next(iter(self.cases.values())).lifting, point, self.layout.size)

    def static_state(self, point: Array) -> Array:
        """The hydrostatic part of the first solution. The others have none."""
        state, cell = np.zeros(self.layout.size), self.layout.cell
        if self.hydrostatics:
            pressure = self.hydrostatics.pressure(point) / self.operator.ratio(point[None])[0]
            cell.split(cell.by_cell(state)).pressure[...] = pressure
        return state
