"""Models made without a solver, of polynomial flows on curved cells, whose values are known.

The unit square or cube is bent by x = X, y = Y (1 + a X) + b² X², z = Z + a X Y.
"""

import functools
import itertools
from dataclasses import replace

import basix
import numpy as np

from dolfinx_hdgpgd.core.parallel import Serial
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.parts import Modes, Shapes
from dolfinx_hdgpgd.model.report import Report
from dolfinx_hdgpgd.online import Model
from dolfinx_hdgpgd.parametric.parameters import Box, Parameter
from dolfinx_hdgpgd.parametric.separated import Separated
from dolfinx_hdgpgd.parametric.space import ParametricSpace

BOX = Box([Parameter("a", 0, 1), Parameter("b", -0.5, 0.8)])
VISCOSITY = 0.7
SIDES = {"left": [1], "right": [2], "floor": [3], "roof": [4]}
CELLS = {2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
OUTPUTS = {"drag": lambda a, b: np.exp(a) * np.sin(2 * b) + a, "lift": lambda a, b: a * b**2}


def displacements(reference):
    X, Y, zero = reference[..., 0], reference[..., 1], 0 * reference[..., 0]
    fields = [zero, X * Y, X * Y], [zero, X**2, zero]
    return [np.stack(each[: reference.shape[-1]], axis=-1) for each in fields]


def bend(reference, a, b):
    first, second = displacements(np.asarray(reference, float))
    return reference + a * first + b**2 * second


def velocity(points, a, b):
    x, y = points[..., 0], points[..., 1]
    return np.stack([x**2 + a * y, b - 2 * x * y, a * x * y][: points.shape[-1]], axis=-1)


def pressure(points, a, b):
    return points[..., -1] - b * points[..., 1] ** 2 + a * b


def velocity_gradient(points, a, b):
    steps = 1e-30j * np.eye(points.shape[-1])
    return np.stack([velocity(points + step, a, b).imag * 1e30 for step in steps], axis=-1)


def separate(function, box=BOX, degree=18, elements=1):
    """The tensor-product interpolant of a function of the parameters that returns a vector."""
    spaces = [ParametricSpace(np.linspace(p.lower, p.upper, elements + 1), degree) for p in box]
    count = len(spaces[0].nodes)
    indices = np.indices([count] * len(box)).reshape(len(box), -1)
    curves = [s.from_nodal(np.eye(count)[:, i]) for s, i in zip(spaces, indices, strict=True)]
    values = [np.ravel(function(*point)) for point in itertools.product(*(s.nodes for s in spaces))]
    return Separated(tuple(spaces), tuple(curves), np.array(values, float))


def unit_box(dim, divisions):
    """The vertices of the cells, in a random order within each, and the facets' tags."""
    rng = np.random.default_rng(1)
    cells = [
        rng.permutation(np.cumsum([corner, *np.eye(dim)[list(path)]], axis=0))
        for corner in itertools.product(range(divisions), repeat=dim)
        for path in itertools.permutations(range(dim))
    ]
    vertices, tags = np.array(cells) / divisions, np.full((len(cells), dim + 1), -1)
    for facet, axis, side in itertools.product(range(dim + 1), range(dim), (0, 1)):
        on_side = (np.delete(vertices, facet, axis=1)[..., axis] == side).all(axis=1)
        tags[on_side, facet] = 1 + 2 * axis + side
    return vertices, tags


def place(vertices, local):
    return vertices[:, :1] + local @ (vertices[:, 1:] - vertices[:, :1])


@functools.cache
def _modes(dim, divisions, axisymmetric):
    local, weights = basix.make_quadrature(CELLS[dim], 8)
    table = basix.tabulate_polynomials(basix.PolynomialType.legendre, CELLS[dim], 4, local)
    reference = place(unit_box(dim, divisions)[0], local)

    def snapshot(a, b):
        x = bend(reference, a, b)
        mixed = -VISCOSITY * velocity_gradient(x, a, b).reshape(*x.shape[:2], -1)
        parts = [velocity(x, a, b), pressure(x, a, b)[..., None], mixed]
        parts += [0 * x[..., :1]] if axisymmetric else []
        return np.concatenate(parts, axis=-1).swapaxes(1, 2) @ (table * weights).T

    function = separate(snapshot, degree=5)
    left, sizes, right = np.linalg.svd(function.weights, full_matrices=False)
    count = (sizes > 1e-12 * sizes[0]).sum()
    modes = right[:count].reshape(count, len(reference), -1, len(table))
    parts = np.split(modes, [dim, dim + 1], axis=2)
    variables = dict(zip(("velocity", "pressure", "mixed"), parts, strict=True))
    variables["trace"] = parts[0][..., :6] / 3
    return variables, function.with_weights(left[:, :count] * sizes[:count]), sizes[:count]


def build(dim=2, divisions=3, order=2, comm=None, axisymmetric=False, outputs=OUTPUTS):
    """The model. On several ranks its cells are shuffled, and the second rank has none."""
    comm = comm or Serial()
    vertices, tags = unit_box(dim, divisions)
    ids = np.random.default_rng(2).permutation(len(vertices))
    owners = [rank for rank in range(comm.size) if rank != 1]
    ids = ids[np.resize(owners, len(ids)) == comm.rank]
    variant = basix.LagrangeVariant.equispaced
    local = basix.create_element(basix.ElementFamily.P, CELLS[dim], order, variant).points
    reference = place(vertices[ids], local)
    variables, coefficients, sizes = _modes(dim, divisions, axisymmetric)
    shapes = Shapes(
        comm=comm,
        cell_ids=ids,
        order=order,
        nodes=np.array([reference, *displacements(reference)]),
        factors=separate(lambda a, b: [1, a, b**2], degree=2),
        boundary_tags=tags[ids],
        boundary_names={"left": 1, "right": 2, "floor": 3, "roof": 4},
        axisymmetric=axisymmetric,
        boundary_groups=SIDES | {tag: [tag] for tag in range(1, 2 * dim + 1)},
    )
    data = ModelData(
        box=BOX,
        shapes=shapes,
        modes=Modes(4, {name: each[:, ids] for name, each in variables.items()}, coefficients),
        outputs={name: separate(function) for name, function in outputs.items()},
        viscosity=VISCOSITY,
        report=report(sizes.tolist(), outputs),
        provenance={"made by": "tests"},
    )
    return Model(data)


def with_baffle(model):
    """A model of even `divisions`, with the thin wall 9 at X = 1/2, though the flow ignores it."""
    shapes = model.data.shapes
    tags, vertices = shapes.boundary_tags.copy(), shapes.nodes[0, :, : shapes.dim + 1]
    for facet in range(shapes.dim + 1):
        tags[(np.delete(vertices, facet, axis=1)[..., 0] == 0.5).all(axis=1), facet] = 9
    shapes = replace(
        shapes,
        boundary_tags=tags,
        boundary_names=shapes.boundary_names | {"baffle": 9},
        boundary_groups=shapes.groups | {"baffle": [9]},
    )
    return Model(replace(model.data, shapes=shapes))


def as_periodic(model):
    """With a pair along x, whose period is (1, b²) as the floor's is, and a drop of 2 + a."""
    table = np.zeros((3, model.data.shapes.dim))
    table[0, 0] = table[2, 1] = 1
    drop = separate(lambda a, b: 2 + a, degree=1)
    periodic = {"periods": [table.tolist()], "pressure_drops": [drop], "periodic_tags": [1, 2]}
    return Model(replace(model.data, **periodic))


def viscosity_ratio(a, b):
    return np.exp(2 * a) * (1 + b)


def with_varying_viscosity(model):
    return Model(replace(model.data, viscosity_ratio=separate(viscosity_ratio)))


def report(sizes, outputs):
    return Report(
        method="accelerated",
        converged=True,
        reason="within tolerance",
        tol=1e-3,
        output_tol=None,
        field_errors={"velocity": 1e-9, "pressure": 2e-9},
        output_errors=dict.fromkeys(outputs, 1e-10),
        modes=len(sizes),
        factorisations=3,
        back_solves=9,
        seconds=1.5,
        amplitudes=dict.fromkeys(("velocity", "pressure", "mixed", "trace"), sizes),
        history={
            "factorisations": [1, 2, 3],
            "modes": [2, 5, len(sizes)],
            "seconds": [0.5, 1.0, 1.5],
            "field_error": [np.inf, 1e-2, 2e-9],
            "output_error": [1.0, 1e-5, 1e-10],
        },
    )


def interior_points(dim, a, b, count=50):
    return bend(np.random.default_rng(3).random((count, dim)), a, b)
