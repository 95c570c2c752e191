"""The scripts that made the files in `data/`. They must stay as they are."""

from pathlib import Path

from flows import SIDES, unit_box

import dolfinx_hdgpgd as hp

MESHES = Path(__file__).parents[1] / "meshes"


def graded_corner(speed=1.0):
    """A lid on a mesh whose cells span a factor of thousands, as in a large box."""
    return hp.StokesProblem(
        unit_box(2, 4, move=lambda nodes: nodes**6),
        hp.Mapping(
            [hp.Parameter("height", 0.8, 1.5)], [(lambda X: (0, X[1]), lambda height: height - 1)]
        ),
        boundaries={
            "bottom": hp.Velocity((speed, 0)),
            "top": hp.Traction(),
            SIDES[:2]: hp.NoSlip(),
        },
        outputs={"drag": hp.Force("right", "x")},
        degree=1,
    )


def bearing():
    """From a Gmsh script, with an extended motion and data in deformed coordinates."""
    mesh = hp.read_mesh(MESHES / "couette.geo", order=3, size_factor=4)
    motion = hp.motions.translate("offset", 0)
    mapping = hp.Mapping.from_boundaries(mesh, [hp.Parameter("offset", 0.2, 1)], {"inner": motion})
    spinning = hp.Velocity(hp.Physical(lambda x, offset: [-x[1], x[0] - offset]))
    return hp.StokesProblem(
        mesh,
        mapping,
        boundaries={"inner": spinning, "outer": hp.NoSlip()},
        outputs={"lift": hp.Force("inner", "y")},
        degree=1,
        viscosity=0.7,
    )
