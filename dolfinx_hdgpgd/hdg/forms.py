"""The scalar blocks of the HDG operator as UFL forms, multilinear in the mapping.

The forms are pulled back to the reference cell. With J = ∂x/∂ξ, C = cof J, and w the deformed
radius in axisymmetric flow or else 1:

    M   = (w det J u, v)
    B_j = (w (C ∇u)_j, v) - <w (C n)_j (u - û), v>
    H   = (det J u, v)
    T   = <w |C n| (u - û), v - v̂>, on the undeformed shape

Each J is that of a coefficient, so one form serves a whole shape, with the same field in every
place, and any product of mapping modes.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_hdgpgd.cells.simplex import orientations
from dolfinx_hdgpgd.core.parallel import Array, group_size, slices
from dolfinx_hdgpgd.hdg.reference import ReferenceCell
from dolfinx_hdgpgd.hdg.tensor_forms import TensorForm
from dolfinx_hdgpgd.mapping.affine import mixed_cofactor, mixed_determinant
from dolfinx_hdgpgd.mapping.deformation import Deformation
from dolfinx_hdgpgd.mesh.domain import Domain

type Fields = Sequence[fem.Function]


class _ReferenceForms:
    """The forms for one kind of problem, with a mapping of degree `order`.

    Attributes:
        modes: The coefficients whose gradients are the Js.
        radius: The coefficient whose y is w.
        sign: The orientation of the mesh's cell, which det J and C have to undo.
    """

    def __init__(self, dim: int, degree: int, axisymmetric: bool, order: int) -> None:
        cell = ReferenceCell(dim, degree, axisymmetric)
        simplex = ufl.Mesh(basix.ufl.element("P", cell.cell_type, 1, shape=(dim,)))
        facet = ufl.Mesh(basix.ufl.element("P", cell.facet_type, 1, shape=(dim,)))
        scalars = ufl.FunctionSpace(simplex, cell.element)
        vectors = ufl.FunctionSpace(simplex, basix.ufl.blocked_element(cell.element, (dim,)))
        traces = ufl.FunctionSpace(facet, cell.trace_element)
        u, v, v_j = ufl.TrialFunction(scalars), ufl.TestFunction(scalars), ufl.TestFunction(vectors)
        u_hat, v_hat = ufl.TrialFunction(traces), ufl.TestFunction(traces)
        exact = cell.quadrature_degree(order)
        dx, ds = ufl.dx(simplex, degree=exact), ufl.ds(simplex, degree=exact)
        volume = dx(degree=exact + order - 1)  # as det J needs

        variant = basix.LagrangeVariant.equispaced
        positions = basix.ufl.element("P", cell.cell_type, order, variant, shape=(dim,))
        constants = basix.ufl.element("DG", cell.cell_type, 0)
        self.modes = [ufl.Coefficient(ufl.FunctionSpace(simplex, positions)) for _ in range(dim)]
        self.radius = ufl.Coefficient(ufl.FunctionSpace(simplex, positions))
        self.sign = ufl.Coefficient(ufl.FunctionSpace(simplex, constants))
        jacobians = [ufl.grad(mode) for mode in self.modes]
        determinant = self.sign * mixed_determinant(jacobians)
        cofactor = self.sign * ufl.as_matrix(mixed_cofactor(jacobians[:-1]))
        normal = cofactor * ufl.FacetNormal(simplex)
        w = self.radius[1] if axisymmetric else 1.0

        self.mass = TensorForm(w * determinant * u * v * volume, cell)
        self.gradient = TensorForm(w * ufl.dot(cofactor * ufl.grad(u), v_j) * dx, cell)
        self.flux = TensorForm(w * u_hat * ufl.dot(normal, v_j) * ds, cell)
        self.hoop = TensorForm(determinant * u * v * volume, cell) if axisymmetric else self.mass
        self.jump = TensorForm(w * ufl.sqrt(ufl.dot(normal, normal)) * u_hat * v_hat * ds, cell)


_reference_forms = functools.cache(_ReferenceForms)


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

    def __init__(self, deformation: Deformation, cell: ReferenceCell) -> None:
        self._cell, self._undeformed, domain = cell, deformation.modes[0], deformation.domain
        self._forms = _reference_forms(cell.dim, cell.degree, cell.axisymmetric, deformation.order)
        self._signs = orientations(domain.cell_nodes, domain.order)[:, None, None]
        self.trace = TraceSpace(domain.mesh, domain, cell)
        self.trace_dofs = _in_cell_order(self.trace, domain, cell)

    def mass(self, fields: Fields, radius: fem.Function, cells: Array) -> Array:
        """M on `cells`, (cells, basis, basis), for `dim` fields and the y of `radius`."""
        return self._forms.mass.assemble(self._coefficients(fields, radius, cells))[:, 0]

    def hoop(self, fields: Fields, radius: fem.Function, cells: Array) -> Array:
        """H on `cells`, (cells, basis, basis), for `dim` fields."""
        return self._forms.hoop.assemble(self._coefficients(fields, radius, cells))[:, 0]

    def derivative(self, fields: Fields, radius: fem.Function, cells: Array) -> Array:
        """The B_j for `dim - 1` fields, stacked: (cells, dim * basis, basis + trace)."""
        cell = self._cell
        matrices = np.empty((len(cells), cell.dim * cell.basis, cell.basis + cell.trace))
        for batch in slices(len(cells), group_size(math.prod(matrices.shape[1:]))):
            coefficients = self._coefficients(fields, radius, cells[batch])
            rows = matrices[batch].reshape(-1, matrices.shape[2])
            gradient, flux = np.hsplit(rows, [cell.basis])
            flux[...] = self._forms.flux.assemble(coefficients).swapaxes(1, 2).reshape(flux.shape)
            gradient[...] = self._forms.gradient.assemble(coefficients).reshape(gradient.shape)
            # On a facet u lies in the space of û, so one facet integral serves both.
            gradient -= flux @ cell.restriction.reshape(cell.trace, cell.basis)
        return matrices

    def facet_mass(self) -> Array:
        """<w |C n| û, v̂>, from which T follows: (cells, facets, facet_basis, facet_basis)."""
        fields, cells = [self._undeformed] * self._cell.dim, np.arange(len(self._signs))
        return self._forms.jump.assemble(self._coefficients(fields, self._undeformed, cells))

    def _coefficients(
        self, fields: Fields, radius: fem.Function, cells: Array
    ) -> dict[ufl.Coefficient, Array]:
        forms, dofs = self._forms, radius.function_space.dofmap.list[cells]
        functions = dict(zip(forms.modes, fields, strict=False)) | {forms.radius: radius}
        nodal = {c: f.x.array.reshape(-1, self._cell.dim)[dofs] for c, f in functions.items()}
        return nodal | {forms.sign: self._signs[cells]}


def _in_cell_order(trace: TraceSpace, domain: Domain, cell: ReferenceCell) -> Array:
    """The dofs of û, with the orientation of each facet undone: it depends on the partition."""
    geometry = trace.space.mesh.geometry
    corners = geometry.x[geometry.dofmaps[0][trace.facets, : cell.dim], : cell.dim]
    own_corners = domain.cell_nodes[:, cell.facet_vertices]
    turns = list(itertools.permutations(range(cell.dim)))  # as in `facet_symmetries`
    gaps = [np.abs(own_corners[:, :, turn] - corners).sum(axis=(2, 3)) for turn in turns]
    orders = cell.facet_symmetries()[np.argmin(gaps, axis=0)]
    return np.take_along_axis(trace.space.dofmap.list[trace.facets], orders, axis=-1)
