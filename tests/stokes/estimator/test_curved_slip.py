"""Smooth slip walls, whose facets meet at small and uneven kinks."""

import gmsh
import numpy as np
import pytest
from adaptivity.problems import QUIET, estimate, radial
from mapping.samples import MESHES

import dolfinx_hdgpgd as hp


def channel(heights, size):
    """Under a spline through evenly spaced `heights`."""

    def geometry():
        occ, places = gmsh.model.occ, np.linspace(0, 2, len(heights))
        top = [occ.addPoint(x, y, 0) for x, y in zip(places, heights, strict=True)]
        ends = [top[-1], occ.addPoint(2, 0, 0), occ.addPoint(0, 0, 0), top[0]]
        curves = [occ.addSpline(top), *map(occ.addLine, ends[:-1], ends[1:])]
        occ.addPlaneSurface([occ.addCurveLoop(curves)])
        occ.synchronize()
        for name, curve in zip(["top", "out", "floor", "in"], curves, strict=True):
            gmsh.model.addPhysicalGroup(1, [curve], name=name)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)

    return geometry


def overestimate(heights, size, order):
    def problem(size, order):
        sides = {"in": hp.Pressure(1), "out": hp.Traction(), "top": hp.Slip(), "floor": hp.NoSlip()}
        mesh, outputs = hp.read_mesh(channel(heights, size), order), {"rate": hp.FlowRate("out")}
        return hp.StokesProblem(mesh, boundaries=sides, outputs=outputs)

    found = estimate(problem(size, order))
    return found.errors.outputs[-1] / abs(
        found.outputs[0] - problem(0.07, 4).solve().output("rate")
    )


@pytest.mark.parametrize("order", [pytest.param(2, marks=pytest.mark.parallel), 3])
@pytest.mark.lengthy
def test_the_tangent_at_an_opening_counts(order):
    assert 1 < overestimate(1 + 0.1 * np.sin(np.linspace(0.4, 7, 9)), 0.15, order) < 3


def test_a_kink_within_a_spline_is_no_corner():
    places = np.linspace(0, 2, 21)
    assert 1 < overestimate(1 - 0.05 * np.exp(-(((places - 0.93) / 0.25) ** 2)), 0.15, 3) < 3


def test_a_rotor_that_turns_almost_freely_gives_its_error_to_the_field():
    """The slip length is so long that the flow is nearly the rotor's rigid motion."""
    inner, outer, longest = 1.0, 5.0, 1e6
    problem = hp.StokesProblem(
        hp.read_mesh(MESHES / "couette.geo", 3, size_factor=2),
        hp.Mapping([hp.Parameter("length", 1e-2, longest)]),
        boundaries={"inner": hp.FreeBody(torque=1), "outer": hp.Slip("length")},
        degree=2,
    )
    model, radius = hp.solve_pgd(problem, **QUIET), (inner + outer) / 2
    exact = (radius**-2 - outer**-2 + 2 * longest / outer**3) * radius / (4 * np.pi)
    true = abs(model.probe([[radius, 0]], length=longest)[0][0, 1] / exact - 1)
    assert true > 0.01 and 0.9 < model.report.mesh_errors["velocity"] / true < 4


@pytest.mark.nightly
def test_every_corner_of_two_ranges_is_solved():
    """The rotor's torque of 1 reaches the ring, whose walls' error the model cannot foresee."""
    mesh = hp.read_mesh(MESHES / "couette.geo", 3, size_factor=2)
    parameters = [hp.Parameter("radius", 1, 3), hp.Parameter("length", 0, 1e3)]
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping(parameters, [(radial, lambda radius: radius - 1)]),
        boundaries={"inner": hp.FreeBody(torque=1), "outer": hp.Slip("length")},
        outputs={"torque": hp.Torque("outer")},
        degree=2,
    )
    model = hp.solve_pgd(problem, tol=1e-2, output_tol=1e-4, **QUIET)
    true = abs(problem.solve(radius=3, length=1e3).output("torque") - 1)
    assert model.report.mesh_errors["torque"] > 0.8 * true
    assert model.report.mesh_error_shapes["torque"]["length"] == 1e3
