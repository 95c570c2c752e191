"""A plug inflow beside slip walls, whose slip length may or may not end the jump's singularity."""

import functools

import gmsh
import numpy as np
import pytest
from adaptivity.problems import QUIET, estimate

import dolfinx_hdgpgd as hp


@functools.cache
def channel(at_corners=0.3, outlet=1.0):
    def build():
        for x, y in ((0, 0), (2, 0), (2, outlet), (0, 1)):
            gmsh.model.geo.addPoint(x, y, 0, 0.3)
        lines = [gmsh.model.geo.addLine(i, i % 4 + 1) for i in (1, 2, 3, 4)]
        gmsh.model.geo.addPlaneSurface([gmsh.model.geo.addCurveLoop(lines)])
        gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-3)
        gmsh.model.mesh.setSizeCallback(
            lambda dim, tag, x, y, z, size: min(size, at_corners + np.hypot(x, min(y, 1 - y)))
        )

    return hp.read_mesh(build, order=1)


def plug(mesh, shortest, degree=2):
    return hp.StokesProblem(
        mesh,
        hp.Mapping([hp.Parameter("slip", shortest, 2)]),
        degree=degree,
        boundaries={4: hp.Velocity((1, 0)), 2: hp.Traction(), (1, 3): hp.Slip("slip")},
        outputs={
            "power": hp.Dissipation(),
            "friction": hp.Force(1, "x"),
            "load": hp.MeanPressure(3),
        },
    )


@pytest.mark.parametrize("length", [1, 1e-2, 1e-5])
def test_a_slip_length_that_no_facet_resolves_counts_in_the_error(length):
    fine = plug(channel(at_corners=length / 20), length, degree=3).solve(slip=length).outputs
    coarse = plug(channel(), length)
    errors = [abs(value - fine[name]) for name, value in coarse.solve(slip=length).outputs.items()]
    found = estimate(coarse)
    assert not found.unbounded
    assert found.errors.outputs / errors == pytest.approx(2.2, abs=1.6)


@pytest.mark.parallel
@pytest.mark.lengthy
def test_a_slip_length_that_reaches_zero_leaves_no_limit():
    with pytest.warns(UserWarning, match="has no limit"):
        report = hp.solve_pgd(plug(channel(), 0), tol=1e-2, output_tol=1e-3, **QUIET).report
    assert np.isinf([report.mesh_errors["power"], report.mesh_errors["friction"]]).all()


@pytest.mark.parametrize("outlet", [1.04, 1.5])
def test_a_plug_that_leaves_a_slip_wall_at_an_angle_has_no_limit(outlet):
    assert list(estimate(plug(channel(outlet=outlet), 1)).unbounded) == [0, 2]
