"""Forms evaluated by reference tensors, against the same forms compiled by FFCx."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc

from dolfinx_hdgpgd.hdg.reference import ReferenceCell
from dolfinx_hdgpgd.hdg.tensor_forms import TensorForm


def reference_mesh(cell):
    element = basix.ufl.element("P", cell.cell_type, 1, shape=(cell.dim,))
    vertices = basix.geometry(cell.cell_type)
    return mesh.create_mesh(MPI.COMM_SELF, np.arange(cell.facets)[None], element, vertices)


@pytest.mark.parametrize(
    ("dim", "measure", "is_nodal"), [(2, ufl.dx, True), (3, ufl.ds, True), (2, ufl.dx, False)]
)
def test_every_kind_of_expression(dim, measure, is_nodal):
    cell = ReferenceCell(dim, 2, axisymmetric=False)
    simplex = reference_mesh(cell)
    vectors = fem.functionspace(simplex, basix.ufl.blocked_element(cell.element, (dim,)))
    u, v = ufl.TrialFunction(fem.functionspace(simplex, cell.element)), ufl.TestFunction(vectors)
    field = fem.Function(fem.functionspace(simplex, ("DG", 2, (dim,))) if is_nodal else vectors)
    nodal = np.random.default_rng(dim).normal(size=(1, cell.basis, dim))
    field.x.array[:] = nodal.ravel()
    direction = ufl.FacetNormal(simplex) if measure is ufl.ds else field
    integrand = ufl.dot(ufl.grad(field) * ufl.grad(u), v) / ufl.sqrt(1 + ufl.dot(field, field))
    integrand -= 3 * u * ufl.dot(ufl.grad(v) * direction, field)
    form = integrand * measure(degree=4)

    compiled = fem.form(form, jit_options={"cffi_extra_compile_args": ["-O0"]})
    matrix = petsc.assemble_matrix(compiled)
    matrix.assemble()
    by_node = matrix[:, :].reshape(cell.basis, dim, cell.basis)
    found = TensorForm(form, cell).assemble({field: nodal}).sum(axis=(0, 1))
    assert found == pytest.approx(by_node.swapaxes(0, 1).reshape(found.shape), abs=1e-10)


def test_an_expression_that_it_does_not_know_is_refused():
    cell = ReferenceCell(2, 1, axisymmetric=False)
    space = fem.functionspace(reference_mesh(cell), cell.element)
    u, v, weight = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.Coefficient(space)
    form = TensorForm(ufl.exp(weight) * u * v * ufl.dx(degree=2), cell)
    with pytest.raises(NotImplementedError, match="Exp"):
        form.assemble({weight: np.ones((1, cell.basis, 1))})


def function(kind, family="DG", on="triangle", shape=None):
    domain = ufl.Mesh(basix.ufl.element("P", on, 1, shape=(2,))) if on != "triangle" else TRIANGLE
    return kind(ufl.FunctionSpace(domain, basix.ufl.element(family, on, 1, shape=shape)))


TRIANGLE = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
U, V, C = map(function, (ufl.TrialFunction, ufl.TestFunction, ufl.Coefficient))
TRACE = function(ufl.TrialFunction, on="interval")
DX, DS = ufl.dx(TRIANGLE, degree=2), ufl.ds(TRIANGLE, degree=2)
REFUSED = {
    "several components": ufl.div(function(ufl.TrialFunction, shape=(2,))) * V * DX,
    "subdomain 3": U * V * DS(3),
    "interior_facet": U("+") * V("+") * ufl.dS(TRIANGLE, degree=2),
    "one integral": U * V * DX + U * V * DS,
    "a test and a trial": V * DX,
    "quadrature rule": U * V * ufl.dx(TRIANGLE, degree=1, scheme="vertex"),
    "RT.*not a scalar": function(ufl.Coefficient, "RT")[1] * U * V * DX,
    "blocked.*not a scalar": function(ufl.Coefficient, shape=(2, 2))[0, 1] * U * V * DX,
    "interval in a cell": TRACE * V * DX,
    "coefficient that is a trace": function(ufl.Coefficient, on="interval") * U * V * DS,
    "gradient of a trace": TRACE.dx(0) * V * DS,
    "normal in a cell": ufl.FacetNormal(TRIANGLE)[0] * U * V * DX,
    "Grad": U.dx(0).dx(1) * V * DX,
}


@pytest.mark.parametrize("obstacle", REFUSED)
def test_a_form_that_it_would_get_wrong_is_refused_by_name(obstacle):
    cell = ReferenceCell(2, 1, axisymmetric=False)
    with pytest.raises(NotImplementedError, match=obstacle):
        TensorForm(REFUSED[obstacle], cell).assemble({C: np.ones((1, 3, 1))})
