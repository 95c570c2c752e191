"""The paper's affine system in DOLFINx and PETSc, for a solver or a reduction of one's own."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, collective, largest
from dolfinx_hdgpgd.hdg.separation import separated_vector
from dolfinx_hdgpgd.mapping.jit import compiler_options
from dolfinx_hdgpgd.offline.discretisation import Discretisation
from dolfinx_hdgpgd.offline.flow import Flow, set_trace
from dolfinx_hdgpgd.stokes.block_forms import BlockForms, free_projections

_SEPARATED_TO = 1e-12  # the relative error of data that are no polynomials in the factors


class AffineSystem:
    """Σ_q θ_q(μ) A_q x = Σ_t β_t(μ) b_t, from `StokesProblem.affine`. All calls are collective.

    The unknowns are L, u, p and û, with nothing condensed. On each rank a vector holds the owned
    entries of each in turn. The matrices are symmetric, and have the conditions built in.
    The unknown p leaves out an ambient or hydrostatic pressure, which `flow` adds.

    Attributes:
        spaces: The spaces of L, u and p on the reference mesh, and of û on the mesh of its facets.
            In axisymmetric flow, L is a vector of its four components in the plane and then L_θθ.
        entity_maps: What `dolfinx.fem.form` needs to compile the forms.
        forms: For each term, a 4 × 4 nested list of UFL forms, with None for a zero block.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        _refuse_extensions(discretisation)
        self._stokes, self._statement = discretisation.stokes, discretisation.statement
        self._layout, self._cell = discretisation.layout, discretisation.layout.cell
        equations, self._ratio = discretisation.equations, discretisation.equations.ratio
        operator, tau = self._stokes.operator, self._statement.tau
        blocks = BlockForms(equations, operator, tau)
        self.spaces, self.entity_maps = blocks.spaces, [operator.forms.trace.entity_map]
        self._terms, self.forms = list(blocks.terms), list(blocks.terms.values())
        self._free = free_projections(equations)
        self._to_nodes = self._cell.values(self._cell.lattice)
        self._dofs = [each.dofmap.list[self._layout.order] for each in self.spaces[:3]]
        self._dofs.append(
            operator.forms.trace_dofs[self._layout.order].reshape(-1, self._cell.trace)
        )
        self._sizes = [V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in self.spaces]

    def __repr__(self) -> str:
        unknowns = self._layout.comm.allreduce(sum(self._sizes))
        return f"<AffineSystem of {len(self.forms)} terms and {unknowns} unknowns>"

    @functools.cached_property
    def matrices(self) -> list[PETSc.Mat]:
        """The A_q: each of `forms`, compiled by FFCx and assembled by DOLFINx on first use."""
        options = compiler_options(self._statement.jit_options)
        compiled = (
            fem.form(f, jit_options=options, entity_maps=self.entity_maps) for f in self.forms
        )
        matrices = list(map(assemble_matrix, compiled))
        for matrix in matrices:
            matrix.assemble()
        return matrices

    def coefficients(self, /, **parameters: float) -> Array:
        """The θ_q of one shape. The first is 1."""
        point = self._layout.point(parameters)[None]
        factors, ratio = self._layout.deformation.factors(point)[0], self._ratio(point)[0]
        return np.array([factors[list(modes)].prod() * ratio**n for modes, n in self._terms])

    @property
    def loads(self) -> list[PETSc.Vec]:
        """The b_t: the terms of the source, the tractions and the boundary values."""
        return self._load_terms[0]

    def load_coefficients(self, /, **parameters: float) -> Array:
        """The β_t of one shape."""
        return self._load_terms[1](self._layout.point(parameters)[None])

    def assemble(self, /, **parameters: float) -> tuple[PETSc.Mat, PETSc.Vec]:
        """A new matrix and load for one shape, with the boundary values and any gauge imposed."""
        matrix, load = self._pattern.duplicate(), self._pattern.createVecLeft()
        for weight, term in zip(self.coefficients(**parameters), self.matrices, strict=True):
            matrix.axpy(weight, term, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        for weight, term in zip(self.load_coefficients(**parameters), self.loads, strict=True):
            load.axpy(weight, term)
        return matrix, load

    def flow(self, solution: PETSc.Vec | Array, /, **parameters: float) -> Flow:
        """The fields and outputs of a `solution`, or of an array of this rank's entries of one."""
        point, stokes = self._layout.point(parameters), self._stokes
        with collective(self._layout.comm):
            entries = solution.array_r if isinstance(solution, PETSc.Vec) else np.asarray(solution)
            if entries.shape != (sum(self._sizes),):
                raise HDGPGDError(
                    f"The solution has {entries.shape} entries on rank {self._layout.comm.rank}, "
                    f"and the system has {sum(self._sizes)}. Use A.createVecRight() to make one."
                )
        state = self._state(entries)
        _, mixed, pressure = self._cell.split(self._cell.by_cell(state))
        for stress in mixed, pressure:  # the solver's are those of the reference viscosity
            stress /= self._ratio(point[None])[0]
        stokes.operator.regions.level(state[None])
        solved = stokes.solve(point, flows=state[None])
        outputs = dict(zip(stokes.quantities.names, solved.outputs.tolist(), strict=True))
        return Flow(stokes.operator, point, solved.states[0], outputs)

    @functools.cached_property
    def _pattern(self) -> PETSc.Mat:
        pattern = self.matrices[0].copy()
        for term, matrix in zip(self._terms, self.matrices, strict=True):
            if term.viscosity_power and not term.modes:  # the others add no block
                pattern.axpy(1.0, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return pattern

    @functools.cached_property
    def _load_terms(self) -> tuple[list[PETSc.Vec], Callable[[Array], Array]]:
        """The loads less the operator's terms on the liftings, and then the given values of û."""
        layout, operator = self._layout, self._stokes.operator
        flow = next(iter(self._stokes.cases.values()))
        load, lifting = (
            separated_vector(v, _SEPARATED_TO, layout.size) for v in (flow.load, flow.lifting)
        )
        terms = operator.assembled(operator.terms(_SEPARATED_TO))
        units = np.eye(terms.terms)
        lifted = [terms.apply(units, np.tile(each, (len(units), 1))) for each in lifting.vectors]
        rows = operator.regions.balance(np.vstack([load.vectors, *(-each for each in lifted)]))
        # The solver's forces are over the viscosity's ratio, and its other rows are not.
        is_force = np.zeros(self._cell.slots, bool)
        self._cell.split(is_force).velocity[...] = True
        is_force = np.tile(is_force, len(layout.order))
        parts = [rows * is_force, rows * ~is_force] if self._ratio.axes else [rows]
        rows = np.vstack(parts)
        is_used = largest(layout.comm, rows.any(axis=1))
        vectors = [self._vector(self._tested(row)) for row in rows[is_used]]
        vectors += [self.matrices[0] @ self._vector(self._given(each)) for each in lifting.vectors]

        def coefficients(point: Array) -> Array:
            values = lifting.coefficients(point)[0]
            weights = np.append(
                load.coefficients(point), np.outer(values, terms.coefficients(point))
            )
            if self._ratio.axes:
                weights = np.append(self._ratio(point) * weights, weights)
            return np.append(weights[is_used], values)

        return vectors, coefficients

    def _tested(self, load: Array) -> list[fem.Function]:
        """The load of a state vector, on the test functions of `spaces`."""
        load = self._cell.by_cell(load.copy())
        traces = self._cell.by_facet(load)
        traces[...] = self._free @ traces
        functions = [fem.Function(each) for each in self.spaces]
        for number, shares in enumerate(self._variables(load)):
            shares = shares @ np.linalg.inv(self._to_nodes) if number < 3 else shares
            np.add.at(_by_node(functions[number]), self._dofs[number], shares.mT)
        functions[3].x.scatter_reverse(la.InsertMode.add)
        return functions

    def _given(self, lifting: Array) -> list[fem.Function]:
        """The functions of a state vector that has only values of û."""
        functions = [fem.Function(each) for each in self.spaces]
        set_trace(functions[3], self._dofs[3], self._variables(self._cell.by_cell(lifting))[3].mT)
        return functions

    def _vector(self, functions: list[fem.Function]) -> PETSc.Vec:
        vector = self.matrices[0].createVecLeft()
        owned = [each.x.array[:size] for each, size in zip(functions, self._sizes, strict=True)]
        vector.array[:] = np.concatenate(owned)
        return vector

    def _state(self, entries: Array) -> Array:
        state = np.zeros((len(self._layout.order), self._cell.slots))
        parts = np.split(entries, np.cumsum(self._sizes)[:-1])
        for number, variable in enumerate(self._variables(state)):
            function = fem.Function(self.spaces[number])
            function.x.array[: self._sizes[number]] = parts[number]
            function.x.scatter_forward()
            nodal = _by_node(function)[self._dofs[number]].mT
            variable[...] = nodal @ np.linalg.inv(self._to_nodes).T if number < 3 else nodal
        return state.ravel()

    def _variables(self, state: Array) -> list[Array]:
        named = self._cell.named(state)
        return [named[name] for name in ("mixed", "velocity", "pressure", "trace")]


def _by_node(function: fem.Function) -> Array:
    return function.x.array.reshape(-1, function.function_space.dofmap.bs)


def _refuse_extensions(discretisation: Discretisation) -> None:
    equations = discretisation.equations
    found: dict[str, Any] = {
        "Periodic sides": equations.periods,
        "FreeBody": discretisation.stokes.quantities.flows > 1,
        "resistance": equations.resistances,
        "Slip wall that is curved, turns, has a kink or has a slip length": equations.wall_terms,
    }
    if names := [name for name, is_there in found.items() if is_there]:
        raise HDGPGDError(
            f"affine() gives the paper's system, which has no {' and no '.join(names)}. Leave "
            "that out, or use problem.solve and solve_pgd, which take all of these."
        )
