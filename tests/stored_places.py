"""The scripts of two models in `data/`, whose port and filter a release misplaced."""

import gmsh
import numpy as np

import dolfinx_hdgpgd as hp


def channel(height=1.0):
    gmsh.model.occ.addRectangle(0, 0, 0, 2, height)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5)


def layers():
    """Three regions in a row, of which the second runs from x = 1 to 1.5."""
    occ = gmsh.model.occ
    parts = [(2, occ.addRectangle(x, 0, 0, width, 1)) for x, width in ((0, 1), (1, 0.5), (1.5, 1))]
    occ.fragment(parts[:1], parts[1:])
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5)


def short_port(start=0.4):
    sides = {
        "port": lambda x: np.isclose(x[1], 0) & (x[0] > start) & (x[0] < 1.2),
        "out": lambda x: np.isclose(x[0], 2),
    }
    mesh = hp.read_mesh(channel, order=1, boundaries=sides)
    return hp.StokesProblem(
        mesh,
        hp.Mapping.from_geometry(mesh, [hp.Parameter("height", 0.8, 1.2)]),
        boundaries={"port": hp.Velocity((0, 1)), "out": hp.Traction(), "untagged": hp.NoSlip()},
        outputs={"rate": hp.FlowRate("out")},
        degree=1,
    )


def layered_mesh(**sections):
    sides = {
        "in": lambda x: np.isclose(x[0], 0),
        "out": lambda x: np.isclose(x[0], 2.5),
        "floor": lambda x: np.isclose(x[1], 0),
        "roof": lambda x: np.isclose(x[1], 1),
    }
    return hp.read_mesh(layers, order=1, fluid=(1, 2, 3), boundaries=sides | sections)


def filtered(mesh=None, moving=None, sliding=("floor", "roof"), **changes):
    """A plug flow of 1 / (σ thickness) through a filter, as the outlet moves."""
    mesh = mesh or layered_mesh()
    moving = moving or {"out": hp.motions.translate("a", 0)}
    arguments = {
        "boundaries": {"in": hp.Pressure(1), "out": hp.Pressure(0), ("floor", "roof"): hp.Slip()},
        "outputs": {"rate": hp.FlowRate("out")},
        "resistance": {2: 4.0},
        "degree": 1,
    }
    mapping = hp.Mapping.from_boundaries(mesh, [hp.Parameter("a", -0.5, 0.5)], moving, sliding)
    return hp.StokesProblem(mesh, mapping, **arguments | changes)
