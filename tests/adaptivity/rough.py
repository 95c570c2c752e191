"""Periodic channels of unit size whose data jump, and whose outputs are known exactly."""

from mpi4py import MPI

import flows
import numpy as np

import dolfinx_hdgpgd as hp


def channel(dim, cells, top, parameters=(), comm=MPI.COMM_WORLD, outputs=None, **arguments):
    """Between a floor at rest and a `top`."""
    boundaries = {("left", "right"): hp.Periodic(), "bottom": hp.NoSlip(), "top": top}
    if dim == 3:
        boundaries[flows.SIDES[4:]] = hp.Slip()
    return hp.StokesProblem(
        flows.unit_box(dim, cells, comm=comm),
        hp.Mapping(list(parameters) or [hp.Parameter("nu", 1, 1.01)]),
        viscosity=1 if parameters else "nu",
        boundaries=boundaries,
        outputs=outputs or {"result": hp.FlowRate("right")},
        **{"degree": 2} | arguments,
    )


def along_x(dim, values):
    return [values, *[0 * values] * (dim - 1)]


def with_step(kind, dim, cells, edge, **arguments):
    """A problem whose data are 1 on one side of a plane and 0 on the other, and its result."""

    def step(axis):
        return hp.Physical(lambda x: along_x(dim, np.where(x[axis] < edge, 1.0, 0.0)))

    if kind == "velocity":
        return channel(dim, cells, hp.Velocity(step(0)), **arguments), edge / 2
    if kind == "traction":
        drag = {"result": hp.Force("bottom", "x")}
        return channel(dim, cells, hp.Traction(step(0)), outputs=drag, **arguments), edge
    if kind == "pressure":
        load = hp.Physical(lambda x: np.where(x[0] < edge, -1.0, 0.0))
        lift = {"result": hp.Force("bottom", "y")}
        return channel(dim, cells, hp.Pressure(load), outputs=lift, **arguments), edge
    problem = channel(dim, cells, hp.NoSlip(), source=step(1), **arguments)
    return problem, edge**2 / 4 - edge**3 / 6
