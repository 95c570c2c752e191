"""The separated, condensed solver against textbook HDG, written in UFL on the moved mesh."""

import functools

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from flows import SIDES, bulge, unit_box

import dolfinx_hdgpgd as hp

VISCOSITY, TAU, SHAPE = 0.3, 10.0, {"a": 0.25, "b": -0.3}


def twist(X):
    return X[1] * X[2], 0.5 * X[0] ** 2, 0.3 * X[0] + X[1] ** 2


def shear(X):
    return (X[1], 0, 0)[: len(X)]


@functools.cache
def compared(dim):
    """A problem, its flow, and the uncondensed matrix and load on that flow's own spaces."""
    domain, push = unit_box(dim, 2, MPI.COMM_SELF), np.arange(1.0, dim + 1)
    mapping = hp.Mapping(
        [hp.Parameter("a", 0, 0.3), hp.Parameter("b", -0.3, 0.3)],
        [(bulge if dim == 2 else twist, lambda a: a), (shear, lambda b: np.sin(b))],
    )
    boundaries = {"left": hp.Velocity(tuple(push)), "right": hp.Pressure(2.0)}
    problem = hp.StokesProblem(
        domain,
        mapping,
        boundaries=boundaries | {SIDES[2 : 2 * dim]: hp.NoSlip()},
        source=tuple(-push),
        degree=2,
        viscosity=VISCOSITY,
    )
    flow = problem.solve(**SHAPE)
    moved, spaces = flow.mesh, [f.function_space for f in functions(flow)]
    facets = np.arange(moved.topology.index_map(dim - 1).size_local, dtype=np.int32)
    skeleton, entity_map, _, _ = mesh.create_submesh(moved, dim - 1, facets)
    spaces[3] = fem.functionspace(skeleton, spaces[3].ufl_element())
    (L, u, p, u_hat), (W, v, q, v_hat) = (
        make(ufl.MixedFunctionSpace(*spaces)) for make in (ufl.TrialFunctions, ufl.TestFunctions)
    )

    # The paper scales τ by the ratio of a facet's reference area to its deformed one.
    X = fem.Function(fem.functionspace(moved, ("Lagrange", 2, (dim,))))
    X.x.array[:] = (
        fem.functionspace(domain.mesh, ("Lagrange", 2)).tabulate_dof_coordinates()[:, :dim].ravel()
    )
    n = ufl.FacetNormal(moved)
    length = 2 / (2 * dim)
    tau = TAU * VISCOSITY / length * ufl.sqrt((ufl.cofac(ufl.grad(X)) * n) ** 2)

    pairs = np.indices((domain.num_cells, dim + 1), np.int32).reshape(2, -1).T
    outlet = pairs[domain.boundary_tags.ravel() == domain.names["right"]]
    options = {"domain": moved, "metadata": {"quadrature_degree": 7}}
    dx = ufl.dx(**options)
    ds = ufl.ds(subdomain_data=[(1, pairs.ravel()), (2, outlet.ravel())], **options)
    flux = L * n + p * n + tau * (u - u_hat)
    a = (
        -ufl.inner(L, W) / VISCOSITY * dx
        + ufl.dot(u, ufl.div(W)) * dx
        - ufl.dot(u_hat, W * n) * ds(1)
    )
    a += ufl.dot(ufl.div(L) + ufl.grad(p), v) * dx + tau * ufl.dot(u - u_hat, v) * ds(1)
    a += ufl.dot(u, ufl.grad(q)) * dx - ufl.dot(u_hat, n) * q * ds(1)
    a -= ufl.dot(flux, v_hat) * ds(1)
    loads = [ufl.dot(ufl.as_vector(-push), v) * dx, -2.0 * ufl.dot(n, v_hat) * ds(2)]

    def compiled(form):
        return fem.form(
            form, entity_maps=[entity_map], jit_options={"cffi_extra_compile_args": ["-O0"]}
        )

    assembled = petsc.assemble_matrix(compiled(ufl.extract_blocks(a)))
    assembled.assemble()
    matrix = scipy.sparse.csr_array(assembled.getValuesCSR()[::-1])
    force, traction = (fem.assemble_vector(compiled(each)).array for each in loads)
    load = np.concatenate([0 * flow.mixed.x.array, force, 0 * flow.pressure.x.array, traction])
    return problem, flow, matrix, load


def functions(flow):
    return flow.mixed, flow.velocity, flow.pressure, flow.trace


def stacked(flow):
    return np.concatenate([each.x.array for each in functions(flow)])


@pytest.mark.parametrize("dim", [2, 3])
def test_separated_operator_equals_plain_hdg_on_the_moved_mesh(dim):
    problem, _, matrix, _ = compared(dim)
    operator, point, rng = problem._operator, problem._box.point(SHAPE), np.random.default_rng(0)
    cell, dofs = operator.cell, operator.forms.trace_dofs[operator.layout.order]
    states = rng.normal(size=(4, operator.layout.size))
    for state in states:
        cell.by_facet(cell.by_cell(state))[...] = rng.normal(size=(dofs.max() + 1, dim))[dofs].mT
    vectors = np.array([stacked(hp.Flow(operator, point, state, {})) for state in states])
    plain = vectors @ (matrix @ vectors.T)
    for terms in (operator.at(point), operator.assembled(operator.terms(1e-3))):
        ours = states @ terms.apply(terms.coefficients(np.tile(point, (4, 1))), states).T
        np.testing.assert_allclose(ours, plain, rtol=0, atol=1e-12 * np.abs(plain).max())


@pytest.mark.parametrize("dim", [2, 3])
def test_condensed_solve_equals_the_uncondensed_one(dim):
    problem, flow, matrix, load = compared(dim)
    domain, space = problem.mesh, flow.trace.function_space
    given = np.full((len(flow.trace.x.array) // dim, dim), np.nan)
    for name in SIDES[: 2 * dim]:
        if name != "right":
            dofs = space.dofmap.list[domain.facet_tags.find(domain.names[name])]
            given[dofs] = np.arange(1.0, dim + 1) * (name == "left")
    plain = np.append(np.full(len(load) - given.size, np.nan), given)
    free = np.isnan(plain)
    plain[free] = 0.0
    plain[free] = scipy.sparse.linalg.spsolve(matrix[free][:, free], (load - matrix @ plain)[free])
    np.testing.assert_allclose(stacked(flow), plain, rtol=0, atol=1e-10 * np.abs(plain).max())
