"""Small problems whose exact solutions, or whose singularities, are known."""

from mpi4py import MPI

import flows
import ufl
from mapping.samples import MESHES

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.problem import discretisation_of
from dolfinx_hdgpgd.stokes.estimator.solving import assembled_solutions

QUIET = {"progress": False}


def estimate(problem):
    """The errors of the mesh on the shape at the lower end of every range."""
    discretisation = discretisation_of(problem)
    stokes = discretisation.stokes
    return discretisation.estimator()(assembled_solutions(stokes, stokes.layout.box.lower))


def radial(X):
    r = ufl.sqrt(ufl.dot(X, X))
    return X / r * (5 - r) / 4


def annulus(order, size_factor=2.0, degree=2, comm=MPI.COMM_WORLD, saved=False):
    """The flow of `demos/couette.py`. A `saved` mesh has forgotten its script."""
    mesh = hp.read_mesh(MESHES / "couette.geo", order, size_factor=size_factor, comm=comm)
    return hp.StokesProblem(
        hp.Domain(mesh.mesh, mesh.facet_tags, mesh.names) if saved else mesh,
        hp.Mapping([hp.Parameter("radius", 1, 3)], [(radial, lambda radius: radius - 1)]),
        degree=degree,
        boundaries={
            "inner": hp.Velocity([(ufl.perp, lambda radius: radius)]),
            "outer": hp.Velocity(lambda X: 0.2 * ufl.perp(X)),
        },
        outputs={"torque": hp.Torque("inner")},
    )


def duct(dim, inflow):
    return hp.StokesProblem(
        flows.unit_box(dim, 2),
        hp.Mapping([hp.Parameter("speed", 1, 2)]),
        degree=2,
        boundaries={
            "left": hp.Velocity([(hp.Physical(inflow), lambda speed: speed)]),
            "right": hp.Traction(),
            flows.SIDES[2 : 2 * dim]: hp.NoSlip(),
        },
        outputs={
            "pressure": hp.PressureDrop("left", "right"),
            "drag": hp.Force("top", "x"),
            "rate": hp.FlowRate("right"),
            "outlet": hp.MeanPressure("right"),
        },
    )
