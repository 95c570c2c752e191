"""The scalar blocks of the HDG operator as UFL forms, multilinear in the mapping.

With C = cof J, and w the deformed radius in axisymmetric flow or else 1:

    M   = (w det J u, v)
    B_j = (w (C ∇u)_j, v) - <w (C n)_j (u - û), v>
    H   = (det J u, v)
    T   = <w_ref (u - û), v - v̂>

Each J is that of a coefficient, so one compiled form serves a whole shape, with the same field in
every place, and any product of mapping modes.
"""

import math
from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_hdgpgd.geometry.deformation import Deformation
from dolfinx_hdgpgd.geometry.jacobian import mixed_cofactor, mixed_determinant
from dolfinx_hdgpgd.geometry.jit import compiler_options
from dolfinx_hdgpgd.hdg.reference import ReferenceCell
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.parallel import Array

type Fields = Sequence[fem.Function]


class TraceSpace:
    """The scalar space of û, on all facets of `parent`: the domain's mesh, or a deformed one.

    Attributes:
        space: The DOLFINx function space.
        entity_map: From that mesh to the facets of the domain.
        facets: (cells, facets): each owned cell's facets, as cells of that mesh.
    """

    def __init__(self, parent: mesh.Mesh, domain: Domain, cell: ReferenceCell) -> None:
        parent.topology.create_entity_permutations()
        index_map = parent.topology.index_map(domain.dim - 1)
        every_facet = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        skeleton, self.entity_map, _, _ = mesh.create_submesh(parent, domain.dim - 1, every_facet)
        self.space = fem.functionspace(skeleton, cell.trace_element)
        facets = self.entity_map.sub_topology_to_topology(domain.cell_facets.ravel(), inverse=True)
        self.facets = np.reshape(facets, domain.cell_facets.shape)


class ScalarForms:
    """Assembles M, B, H and T as dense matrices, cell by cell.

    Attributes:
        trace: The space of û.
        trace_dofs: (cells, facets, facet_basis): its degrees of freedom, in each cell's own order.
    """

    def __init__(
        self, deformation: Deformation, cell: ReferenceCell, jit_options: dict[str, Any] | None
    ) -> None:
        self._cell, self._deformation = cell, deformation
        reference_mesh = deformation.domain.mesh
        self.trace = TraceSpace(reference_mesh, deformation.domain, cell)
        scalars = fem.functionspace(reference_mesh, cell.element)
        stacked = basix.ufl.mixed_element([cell.element] * cell.dim)
        u, u_hat = ufl.TrialFunction(scalars), ufl.TrialFunction(self.trace.space)
        v, v_j = (
            ufl.TestFunction(scalars),
            ufl.TestFunction(fem.functionspace(reference_mesh, stacked)),
        )
        quadrature = {"quadrature_degree": cell.quadrature_degree(deformation.order)}
        dx = ufl.dx(1, domain=reference_mesh, metadata=quadrature)
        ds = ufl.ds(1, domain=reference_mesh, metadata=quadrature)  # all facets of a cell
        volume = dx(
            degree=quadrature["quadrature_degree"] + deformation.order - 1
        )  # as det J needs
        normal = ufl.FacetNormal(reference_mesh)

        mode_space = deformation.modes[0].function_space
        *self._modes, self._radius = (ufl.Coefficient(mode_space) for _ in range(cell.dim + 1))
        jacobians = [ufl.grad(mode) for mode in self._modes]
        determinant = mixed_determinant(jacobians)
        cofactor = ufl.as_matrix(mixed_cofactor(jacobians[:-1]))
        w = self._radius[1] if cell.axisymmetric else 1.0

        def compiled(form: ufl.Form) -> _CellMatrices:
            return _CellMatrices(form, deformation, self.trace, compiler_options(jit_options))

        self._mass = compiled(w * determinant * u * v * volume)
        self._gradient = compiled(w * ufl.dot(cofactor * ufl.grad(u), v_j) * dx)
        self._flux = compiled(w * u_hat * ufl.dot(cofactor * normal, v_j) * ds)
        self._coupling = compiled(w * u_hat * v * ds)
        self._hoop = compiled(determinant * u * v * volume) if cell.axisymmetric else self._mass
        unweighted = compiled(u_hat * v * ds) if cell.axisymmetric else self._coupling
        self._cells = np.arange(deformation.domain.num_cells)
        self.trace_dofs = self._in_cell_order(unweighted)

    def mass(self, fields: Fields, radius: fem.Function, cells: Array) -> Array:
        """M on `cells`, (cells, basis, basis), for `dim` fields and the y of `radius`."""
        return self._mass.assemble(cells, self._coefficients(fields, radius))

    def hoop(self, fields: Fields, radius: fem.Function, cells: Array) -> Array:
        """H, likewise."""
        return self._hoop.assemble(cells, self._coefficients(fields, radius))

    def derivative(self, fields: Fields, radius: fem.Function, cells: Array) -> Array:
        """The B_j for `dim - 1` fields, stacked: (cells, dim * basis, basis + trace)."""
        coefficients = self._coefficients(fields, radius)
        flux = self._flux.assemble(cells, coefficients, self.trace_dofs[cells])
        # On a facet u lies in the space of û, so one facet integral serves both.
        gradient = self._gradient.assemble(cells, coefficients)
        gradient -= flux @ self._cell.restriction.reshape(-1, self._cell.basis)
        return np.concatenate([gradient, flux], axis=2)

    def facet_mass(self) -> Array:
        """<w_ref û, v̂>, from which T follows: (cells, facets, facet_basis, facet_basis)."""
        return self._facet_mass(self._coupling, self.trace_dofs)

    def _coefficients(
        self, fields: Fields, radius: fem.Function
    ) -> dict[ufl.Coefficient, fem.Function]:
        return dict(zip(self._modes, fields, strict=False)) | {self._radius: radius}

    def _facet_mass(self, coupling: "_CellMatrices", dofs: Array) -> Array:
        """From <û, v> to <û, v̂>: the rows are in the cell's order, the columns that of `dofs`."""
        cell, radius = self._cell, {self._radius: self._deformation.modes[0]}
        matrices = coupling.assemble(self._cells, radius, dofs)
        by_facet = matrices.reshape(-1, cell.basis, cell.facets, cell.facet_basis).swapaxes(1, 2)
        return np.linalg.pinv(cell.restriction.mT) @ by_facet

    def _in_cell_order(self, coupling: "_CellMatrices") -> Array:
        """Undo the orientation of each facet, which depends on the partition.

        Of all orders of a mass matrix's columns, that of its rows gives the largest trace.
        """
        dofs = self.trace.space.dofmap.list[self.trace.facets]
        mass, orders = self._facet_mass(coupling, dofs), self._cell.facet_symmetries()
        traces = mass[:, :, np.arange(self._cell.facet_basis), orders].sum(axis=-1)
        return np.take_along_axis(dofs, orders[traces.argmax(axis=-1)], axis=-1)


class _CellMatrices:
    """A compiled bilinear form whose test functions belong to one cell each."""

    def __init__(
        self, form: ufl.Form, deformation: Deformation, trace: TraceSpace, options: dict[str, Any]
    ) -> None:
        self._domain, self._entity_map = deformation.domain, trace.entity_map
        self._spaces = [argument.ufl_function_space() for argument in form.arguments()]
        self._on_facets = self._spaces[1] == trace.space
        self._compiled = fem.compile_form(self._domain.comm, form, jit_options=options)
        anything = dict.fromkeys(form.coefficients(), deformation.modes[0])
        self._matrix = fem.create_matrix(self._form(np.arange(self._domain.num_cells), anything))

    def assemble(self, cells: Array, coefficients: dict, columns: Array | None = None) -> Array:
        """The matrix of each of `cells`, with the trial functions in the order of `columns`."""
        self._matrix.set_value(0.0)
        fem.assemble_matrix(self._matrix, self._form(cells, coefficients))
        rows = self._spaces[0].dofmap.list[cells]
        columns = self._spaces[1].dofmap.list[cells] if columns is None else columns
        columns = columns.reshape(len(cells), math.prod(columns.shape[1:]))
        # A sparse row holds just its cell's columns, sorted.
        offsets = columns.argsort(axis=1).argsort(axis=1)
        return self._matrix.data[self._matrix.indptr[rows][:, :, None] + offsets[:, None, :]]

    def _form(self, cells: Array, coefficients: dict) -> fem.Form:
        kind, entities = fem.IntegralType.cell, cells
        if self._on_facets:
            kind, facets = fem.IntegralType.exterior_facet, np.arange(self._domain.dim + 1)
            entities = np.stack(np.broadcast_arrays(cells[:, None], facets), axis=-1)
        where = {kind: [(1, entities.astype(np.int32).ravel())]}
        maps = [self._entity_map] if self._on_facets else []
        return fem.create_form(
            self._compiled, self._spaces, self._domain.mesh, where, coefficients, {}, maps
        )
