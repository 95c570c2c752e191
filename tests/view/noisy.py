"""Solved models in which a field, or a part of it, is known to be zero or constant."""

import functools

import numpy as np
from flows import along_y, unit_box

import dolfinx_hdgpgd as hp

HEIGHT = hp.Parameter("height", 0.8, 1.2)
TALLER = [(along_y, lambda height: height - 1)]
THREE_WALLS = {("left", "right", "bottom"): hp.NoSlip()}


def solved(mesh, mapping, boundaries, degree=2, **arguments):
    problem = hp.StokesProblem(mesh, mapping, boundaries=boundaries, degree=degree, **arguments)
    return hp.solve_pgd(problem, progress=False)


@functools.cache
def duct():
    """Along x, and straight for a `taper` of zero. Otherwise it widens about y = 1/2."""
    widen = (lambda X: (0, (X[1] - 0.5) * X[0], 0), lambda taper: taper)
    mapping = hp.Mapping([hp.Parameter("taper", 0, 0.3)], [widen])
    sides = {"left": hp.Pressure(1), "right": hp.Traction(), (2, 3, 4, 5): hp.NoSlip()}
    return solved(unit_box(3, 3), mapping, sides)


@functools.cache
def cavity():
    lid = {"top": hp.Velocity((1, 0))}
    return solved(unit_box(2, 16), hp.Mapping([HEIGHT], TALLER), THREE_WALLS | lid, degree=3)


@functools.cache
def switched_cavity():
    mapping = hp.Mapping([HEIGHT, hp.Parameter("speed", -1, 1)], TALLER)
    lid = {"top": hp.Velocity([((1, 0), lambda speed: speed)])}
    return solved(unit_box(2, 6), mapping, THREE_WALLS | lid)


@functools.cache
def shear():
    """Plane Couette flow, whose pressure is 3 everywhere."""
    sides = {("left", "right"): hp.Pressure(3), "bottom": hp.NoSlip(), "top": hp.Velocity((1, 0))}
    return solved(unit_box(2, 4), hp.Mapping([HEIGHT], TALLER), sides)


def at_rest(is_polynomial):
    """Under gravity. The speed is round-off, or the mesh's error if the pressure is not exact."""
    source = (0, -1) if is_polynomial else hp.Physical(lambda x: [0 * x[0], -np.exp(x[1])])
    walls = THREE_WALLS | {"top": hp.NoSlip()}
    return solved(unit_box(2, 6), hp.Mapping([HEIGHT], TALLER), walls, source=source)
