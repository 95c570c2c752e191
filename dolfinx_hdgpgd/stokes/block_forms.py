"""The paper's HDG system as UFL forms on the mesh and its facets, one set for each affine term.

With J = ∂x/∂X, C = cof J, and w the deformed radius in axisymmetric flow or else 1, the operator is

    - (w det J L / ν, G)  -  b(u, û; G + q I)  -  b(v, v̂; L + p I)  +  <w τ ν / ℓ (u - û), v - v̂>

    b(u, û; G) = (w ∇u Cᵀ, G) - <w (u - û) ⊗ C n, G>,   and + (det J u_r, G_θθ) if axisymmetric.

det J and C are multilinear in the mapping's modes, so each product of factors has its own forms.
They share no integrand with `hdg/forms.py`, which makes each a test of the other.

The conditions are in the forms too. Every term sees only the free part of û, and the first term
has a mass matrix for the rest. So a sum of the matrices needs no further rows or lifting.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mapping.affine import (
    ModeJacobians,
    Product,
    SeparatedJacobian,
    mixed_cofactor,
    mixed_determinant,
)
from dolfinx_hdgpgd.stokes.operator.assembly import StokesOperator
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL
from dolfinx_hdgpgd.stokes.operator.equations import Equations

MIXED, VELOCITY, PRESSURE, TRACE = range(4)

type Blocks = list[list[Any]]


class Monomial(NamedTuple):
    """A term's coefficient: the factors of some modes, times a power of ν over its reference."""

    modes: tuple[int, ...]
    viscosity_power: int


class BlockForms:
    """Construction is collective.

    Args:
        equations: The conditions, which say where û is given.
        operator: The source of the mapping, the stabilisation's lengths and the space of û.
        tau: The τ of the stabilisation.

    Attributes:
        spaces: The function spaces of L, u, p and û.
        terms: The blocks of each term. The one whose coefficient is 1 comes first.
    """

    def __init__(self, equations: Equations, operator: StokesOperator, tau: float) -> None:
        layout, cell = self._layout, self._cell = operator.layout, operator.cell
        mesh, dim, self._trace = layout.domain.mesh, cell.dim, operator.forms.trace
        self._skeleton = self._trace.space.mesh
        shapes = (dim * dim + 1,) if cell.axisymmetric else (dim, dim), (dim,)
        self.spaces = (
            *(
                fem.functionspace(mesh, basix.ufl.blocked_element(cell.nodal_element, s))
                for s in shapes
            ),
            fem.functionspace(mesh, cell.nodal_element),
            fem.functionspace(
                self._skeleton, basix.ufl.blocked_element(cell.trace_element, (dim,))
            ),
        )
        degree = cell.quadrature_degree(layout.deformation.order)
        sides = np.indices((layout.domain.num_cells, cell.facets), np.int32).reshape(2, -1).T
        self._dx = ufl.dx(mesh, degree=degree + layout.deformation.order - 1)
        self._ds = ufl.ds(1, domain=mesh, subdomain_data=[(1, sides.ravel())], degree=degree)
        self._free = self._free_part(equations)
        self._forms: dict[Monomial, dict[tuple[int, int], Any]] = defaultdict(
            lambda: defaultdict(int)
        )

        # Only a viscosity that varies gives the terms in ν and 1 / ν coefficients of their own.
        power, viscosity = int(bool(equations.ratio.axes)), operator.viscosity
        strength = self._by_cell(tau * viscosity / operator.lengths)
        self._add_conditions(
            Monomial((), 0), strength, self._by_cell(operator.regions.pinned / viscosity)
        )
        self._add_stabilisation(Monomial((), power), strength)
        jacobian = SeparatedJacobian(ModeJacobians(layout.deformation, cell.axisymmetric))
        fluidity = fem.Constant(mesh, 1 / viscosity)
        for product in jacobian.weighted_determinant:
            self._add_mass(Monomial(product.monomial, -power), product, fluidity)
        for product in jacobian.weighted_cofactor:
            self._add_gradient(Monomial(product.monomial, 0), product)
        for product in jacobian.determinant if cell.axisymmetric else ():
            self._add_hoop(Monomial(product.monomial, 0), product)
        self.terms = {term: self._nested(forms) for term, forms in self._forms.items()}

    def _add_mass(self, term: Monomial, product: Product, fluidity: fem.Constant) -> None:
        weight = fluidity * self._weight(product) * mixed_determinant(self._jacobians(product))
        self._add(term, MIXED, MIXED, lambda G, L: -weight * ufl.inner(L, G) * self._dx)

    def _add_gradient(self, term: Monomial, product: Product) -> None:
        cofactor = self._weight(product) * ufl.as_matrix(mixed_cofactor(self._jacobians(product)))
        normal = cofactor * ufl.FacetNormal(self._layout.domain.mesh)

        def inside(G: Any, u: Any) -> Any:
            stress = self._stress(G)
            in_cell = ufl.inner(ufl.grad(u) * cofactor.T, stress) * self._dx
            return ufl.dot(u, stress * normal) * self._ds - in_cell

        def on_facets(G: Any, u_hat: Any) -> Any:
            return -ufl.dot(self._free * u_hat, self._stress(G) * normal) * self._ds

        for variable in MIXED, PRESSURE:
            self._add(term, variable, VELOCITY, inside)
            self._add(term, variable, TRACE, on_facets)

    def _add_hoop(self, term: Monomial, product: Product) -> None:
        area = product.orderings * mixed_determinant(self._jacobians(product))
        self._add(term, MIXED, VELOCITY, lambda G, u: -area * G[4] * u[RADIAL] * self._dx)
        self._add(term, PRESSURE, VELOCITY, lambda q, u: -area * q * u[RADIAL] * self._dx)

    def _add_stabilisation(self, term: Monomial, strength: fem.Function) -> None:
        weight, free = strength * self._radius(0), self._free

        def product(first: Any, second: Any) -> Any:
            return weight * ufl.dot(first, second) * self._ds

        self._add(term, VELOCITY, VELOCITY, product)
        self._add(term, VELOCITY, TRACE, lambda v, u_hat: -product(v, free * u_hat))
        self._add(term, TRACE, TRACE, lambda v_hat, u_hat: product(v_hat, free * u_hat))

    def _add_conditions(self, term: Monomial, strength: fem.Function, gauge: fem.Function) -> None:
        """The given part of û, and p = 0 at the centre of one cell of each enclosed fluid."""
        given, centre = ufl.Identity(self._cell.dim) - self._free, self._dx(degree=0)
        self._add(term, TRACE, TRACE, lambda v, u: strength * ufl.dot(v, given * u) * self._ds)
        self._add(term, PRESSURE, PRESSURE, lambda q, p: -gauge * p * q * centre)

    def _add(self, term: Monomial, row: int, column: int, form: Callable[[Any, Any], Any]) -> None:
        """Add the `form` of the two variables to its block, and to that across the diagonal."""
        tests, trials = (
            list(map(each, self.spaces)) for each in (ufl.TestFunction, ufl.TrialFunction)
        )
        self._forms[term][row, column] += form(tests[row], trials[column])
        if row != column:
            self._forms[term][column, row] += form(trials[row], tests[column])

    def _nested(self, forms: dict[tuple[int, int], Any]) -> Blocks:
        """DOLFINx needs a form in every row to know its space, so an empty row gets a zero."""
        blocks = [[forms.get((row, column)) for column in range(4)] for row in range(4)]
        for row, space in enumerate(self.spaces):
            if all(each is None for each in blocks[row]):
                arguments = ufl.TestFunction(space), ufl.TrialFunction(space)
                blocks[row][row] = ufl.ZeroBaseForm(arguments)
        return blocks

    def _stress(self, variable: Any) -> Any:
        """L or p as a tensor in the plane of the mesh."""
        if not variable.ufl_shape:
            return variable * ufl.Identity(self._cell.dim)
        if self._cell.axisymmetric:
            return ufl.as_matrix([[variable[0], variable[1]], [variable[2], variable[3]]])
        return variable

    def _jacobians(self, product: Product) -> list[Any]:
        modes, identity = self._layout.deformation.modes, ufl.Identity(self._cell.dim)
        return [ufl.grad(modes[mode]) if mode else identity for mode in product.modes]

    def _weight(self, product: Product) -> Any:
        return product.orderings * self._radius(product.radius or 0)

    def _radius(self, mode: int) -> Any:
        return self._layout.deformation.modes[mode][RADIAL] if self._cell.axisymmetric else 1

    def _by_cell(self, values: Array) -> fem.Function:
        function = fem.Function(fem.functionspace(self._layout.domain.mesh, ("DG", 0)))
        function.x.array[function.function_space.dofmap.list[self._layout.order, 0]] = values
        return function

    def _free_part(self, equations: Equations) -> fem.Function:
        """On each facet, the projection onto the components of û that are not given."""
        dim, facets = self._cell.dim, self._trace.facets[self._layout.order]
        function = fem.Function(fem.functionspace(self._skeleton, ("DG", 0, (dim, dim))))
        dofs = function.function_space.dofmap.list[facets, 0]
        function.x.array.reshape(-1, dim, dim)[dofs] = free_projections(equations)
        return function


def free_projections(equations: Equations) -> Array:
    """(cells, facets, dim, dim): none of û is free where it is given, and only part on a plane."""
    normals, is_given = equations.plane_normals, equations.is_fixed | equations.on_axis
    in_plane = np.eye(normals.shape[2]) - normals[..., :, None] * normals[..., None, :]
    return in_plane * ~is_given[..., None, None]
