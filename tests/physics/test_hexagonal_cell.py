"""Three periodic pairs in the plane, whose pressure drops must agree."""

import warnings

import gmsh
import numpy as np
import pytest

import dolfinx_hdgpgd as hp


def hexagon():
    geo = gmsh.model.geo
    for angle in np.arange(6) * np.pi / 3:
        geo.addPoint(np.cos(angle), np.sin(angle), 0, 0.6)
    geo.addPlaneSurface([geo.addCurveLoop([geo.addLine(i, i % 6 + 1) for i in range(1, 7)])])
    geo.synchronize()
    for curve, name in enumerate("abcdef", start=1):
        gmsh.model.addPhysicalGroup(1, [curve], name=name)


def test_drops_that_no_gradient_has_draw_a_warning():
    """The gradient (-2/3, 0) drives a uniform flow through the side "a", which is 3^½ / 2 high."""
    mesh = hp.read_mesh(hexagon, 1)

    def problem(*drops):
        sides = dict(
            zip([("d", "a"), ("e", "b"), ("c", "f")], map(hp.Periodic, drops), strict=True)
        )
        outputs = {"rate": hp.FlowRate("a")}
        return hp.StokesProblem(mesh, boundaries=sides, resistance=1, outputs=outputs, degree=1)

    with warnings.catch_warnings(action="error"):
        assert problem(1, 0, 1).solve().output("rate") == pytest.approx(3**-0.5)
    with pytest.warns(UserWarning, match="follows from two others"):
        problem(1, 0, 0)
