"""Small meshes and exact Stokes flows, shared by the tests of the solver."""

import functools

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_hdgpgd as hp

SIDES = ("left", "right", "bottom", "top", "back", "front")


def unit_box(dim, cells=3, comm=MPI.COMM_WORLD, move=None):
    """The unit square or cube, with its sides named. `move` maps its nodes, (n, dim), elsewhere."""
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    box = create(comm, *[cells] * dim)
    box.topology.create_connectivity(dim - 1, dim)
    facets = mesh.exterior_facet_indices(box.topology)
    centres = mesh.compute_midpoints(box, dim - 1, facets)[:, :dim]
    sides = np.abs(centres[:, :, None] - [0, 1]).reshape(len(facets), 2 * dim).argmin(axis=1)
    if move is not None:
        box.geometry.x[:, :dim] = move(box.geometry.x[:, :dim])
    tags = mesh.meshtags(box, dim - 1, facets, sides.astype(np.int32))
    return hp.Domain(box, tags, {name: tag for tag, name in enumerate(SIDES[: 2 * dim])})


def divided_box(dim, cells, **groups):
    """A `unit_box` with groups inside: the interior facets at whose centres each function holds."""
    box = unit_box(dim, cells)
    index_map = box.mesh.topology.index_map(dim - 1)
    facets = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    centres = mesh.compute_midpoints(box.mesh, dim - 1, facets).T
    is_inside = (np.abs(centres[:dim] - 0.5) < 0.499).all(axis=0)
    values, names = np.full(len(facets), -1, np.int32), dict(box.names)
    values[box.facet_tags.indices] = box.facet_tags.values
    for name, holds in groups.items():
        values[is_inside & holds(centres)] = names.setdefault(name, len(names))
    return hp.Domain(box.mesh, mesh.meshtags(box.mesh, dim - 1, facets, values), names)


def along_y(X):
    return 0, X[1]


def stretched_channel(comm=MPI.COMM_WORLD, cells=3, **changes):
    """Flow driven by a unit pressure drop between walls `height` apart. Degree 2 is exact."""
    arguments = {
        "mapping": hp.Mapping(
            [hp.Parameter("height", 0.5, 2)], [(along_y, lambda height: height - 1)]
        ),
        "boundaries": {
            "left": hp.Pressure(1.0),
            "right": hp.Traction(),
            ("bottom", "top"): hp.NoSlip(),
        },
        "outputs": {"flow": hp.FlowRate("right")},
        "degree": 2,
    } | changes
    return hp.StokesProblem(arguments.pop("mesh", None) or unit_box(2, cells, comm), **arguments)


def poiseuille(x, height):
    return np.array([x[1] * (height - x[1]) / 2, 0 * x[0]])


def bulge(X):
    """Curves the square's sides, and has a Jacobian that is not symmetric."""
    return X[1] * (1 - X[1]) + 0.3 * X[1], 0.5 * X[0] ** 2


def cavity(comm=MPI.COMM_WORLD, cells=4, **changes):
    """An enclosed flow in two parameters, under a lid whose speed vanishes at its ends."""
    mapping = hp.Mapping(
        [hp.Parameter("height", 0.6, 2), hp.Parameter("bend", -0.2, 0.3)],
        [
            (along_y, lambda height: height - 1),
            (lambda X: (X[1] * (1 - X[1]), 0), lambda bend: bend),
        ],
    )
    lid = hp.Velocity(hp.Physical(lambda x: [np.sin(np.pi * x[0]) ** 2, 0]))
    arguments = {
        "boundaries": {"top": lid, ("left", "right", "bottom"): hp.NoSlip()},
        "outputs": {"drag": hp.Force("top", "x"), "moment": hp.Torque("bottom")},
        "degree": 2,
    } | changes
    return hp.StokesProblem(unit_box(2, cells, comm), mapping, **arguments)


def gradient_of(velocity):
    """∂u_i/∂x_j by a complex step, which is exact to round-off."""

    @functools.wraps(velocity)
    def gradient(x, **parameters):
        steps = 1e-30j * np.eye(len(x))[..., None]
        return np.stack([np.imag(velocity(x + step, **parameters)) * 1e30 for step in steps], 1)

    return gradient


def total(flow, integrand):
    """The integral over the deformed mesh, on all ranks."""
    return flow.mesh.comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx(flow.mesh))))
