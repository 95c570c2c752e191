"""A ball in a cube, whose walls carry a uniform stream: a bulky 3D domain, at k = 2."""

from pathlib import Path

import dolfinx_hdgpgd as hp


def read_ball(size_factor: float) -> hp.Domain:
    """The mesh. It has about 1,100 cells at a factor of 1."""
    return hp.read_mesh(Path(__file__).with_suffix(".geo"), size_factor=size_factor)


def fixed_ball(mesh: hp.Domain, mapping: hp.Mapping | None = None) -> hp.StokesProblem:
    """The drag on the ball at rest."""
    boundaries = {"body": hp.NoSlip(), "walls": hp.Velocity((1, 0, 0))}
    outputs = {"drag": hp.Force("body", "x")}
    return hp.StokesProblem(mesh, mapping, boundaries=boundaries, outputs=outputs, degree=2)


def build_problem(size_factor: float) -> hp.StokesProblem:
    """The ball grows, and moves across the stream."""
    mesh = read_ball(size_factor)
    parameters = [hp.Parameter("size", 0.8, 1.25), hp.Parameter("shift", 0, 0.2)]
    motion = hp.motions.scale("size", about=(0, 0, 0)) + hp.motions.translate(0, "shift", 0)
    return fixed_ball(mesh, hp.Mapping.from_boundaries(mesh, parameters, {"body": motion}))
