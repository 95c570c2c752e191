"""The scripts of the stored files whose periodic cells have changed. They must stay as they are."""

import gmsh
import numpy as np
from flows import SIDES, divided_box

import dolfinx_hdgpgd as hp


def cut_plate():
    """The sides cut a thin plate, whose torque was that on its two halves as they lie."""
    box = divided_box(2, 4, plate=lambda x: np.isclose(x[1], 0.5) & (np.abs(x[0] - 0.5) > 0.25))
    return hp.StokesProblem(
        box,
        hp.Mapping([hp.Parameter("drop", 1, 2)]),
        boundaries={
            SIDES[:2]: hp.Periodic(),
            SIDES[2:4]: hp.Periodic(pressure_drop="drop"),
            "plate": hp.NoSlip(),
        },
        outputs={"torque": hp.Torque("plate", (0.1, 0.5))},
        degree=1,
    )


def capsule(ends=None):
    """A thin square wall, stretched to the area (1 + a)(1 + b) / 9."""
    box = divided_box(2, 3, shell=lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 1 / 6))
    motion = [(lambda X: (X[0] - 0.5, 0), lambda a: a), (lambda X: (0, X[1] - 0.5), lambda b: b)]
    parameters = [hp.Parameter(name, 0, 0.2) for name in "ab"]
    return hp.StokesProblem(
        box,
        hp.Mapping.from_boundaries(box, parameters, {"shell": motion}),
        boundaries={
            SIDES[:2]: ends or hp.Traction(),
            SIDES[2:4]: hp.NoSlip(),
            "shell": hp.FreeBody(deforming=True),
        },
        outputs={"power": hp.Dissipation()},
        degree=1,
    )


def two_chambers():
    """A closed and an open chamber. In each lies a solid square, whose area has its own rate."""

    def geometry():
        occ = gmsh.model.occ
        for x in 0, 4:
            occ.cut(
                [(2, occ.addRectangle(x, 0, 0, 3, 3))], [(2, occ.addRectangle(x + 1, 1, 0, 1, 1))]
            )
        occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMin", 2)

    def around(x, radius):
        return lambda X: np.isclose(np.maximum(np.abs(X[0] - x), np.abs(X[1] - 1.5)), radius)

    places = {"box": around(1.5, 1.5), "rim": around(5.5, 1.5)}
    places |= {"shut": around(1.5, 0.5), "free": around(5.5, 0.5)}
    mesh = hp.read_mesh(geometry, boundaries=places, order=1, fluid=(1, 2))
    motions = {
        "shut": [(lambda X: (X[0] - 1.5, 0), lambda a: a)],
        "free": [(lambda X: (X[0] - 5.5, 0), lambda b: b)],
    }
    swelling = hp.FreeBody(deforming=True)
    return hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, [hp.Parameter(name, 0, 0.1) for name in "ab"], motions),
        boundaries={"box": hp.NoSlip(), "rim": hp.Traction(), "shut": swelling, "free": swelling},
        outputs={"out": hp.FlowRate("rim")},
        resistance=1,
        degree=1,
    )
