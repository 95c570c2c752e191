"""A wall layer between free fluid and a porous region, which yields to the fluid's shear."""

import gmsh
import numpy as np
import pytest
from adaptivity.problems import estimate

import dolfinx_hdgpgd as hp


def layers():
    occ = gmsh.model.occ
    occ.fragment(*([(2, occ.addRectangle(0, y, 0, 1, 0.5))] for y in (0, 0.5)))
    occ.synchronize()
    for surface, name in enumerate(["gel", "water"], start=1):
        gmsh.model.addPhysicalGroup(2, [surface], name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.25)


@pytest.mark.parallel
@pytest.mark.parametrize("is_sheared", [True, False])
@pytest.mark.lengthy
def test_the_error_of_a_layer_is_bounded_by_the_open_fluid(is_sheared):
    """A lid or a source drives the flow. The exact rates come from matching the two layers."""
    sides = {
        f"{'xy'[axis]}{end}": lambda x, axis=axis, end=end: np.isclose(x[axis], end)
        for axis in (0, 1)
        for end in (0, 1)
    }
    mesh = hp.read_mesh(layers, 1, fluid=("gel", "water"), boundaries=sides)
    lid, source = float(is_sheared), float(not is_sheared)
    for width, most in (3e-2, 8), (3e-3, 3), (1e-5, 60):
        problem = hp.StokesProblem(
            mesh,
            boundaries={
                ("x0", "x1"): hp.Periodic(),
                "y0": hp.NoSlip(),
                "y1": hp.Velocity((lid, 0)),
            },
            source=(source, 0),
            resistance={"gel": width**-2},
            outputs={"rate": hp.FlowRate("x1")},
            degree=2,
        )
        darcy = source * width**2
        speed = (2 * lid + source / 4 + darcy / width) / (2 + 1 / width)
        exact = (lid + speed) / 4 + source / 96 + darcy / 2 + (speed - 2 * darcy) * width
        found = estimate(problem)
        assert 1 < found.errors.outputs[-1] / abs(found.outputs[0] - exact) < most
