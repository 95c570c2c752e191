"""The scripts that made the files in `data/`. They must stay as they are."""

from pathlib import Path

from flows import SIDES, unit_box

import dolfinx_hdgpgd as hp

MESHES = Path(__file__).parents[1] / "meshes"
CASES = Path(__file__).parent / "data" / "cases"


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


def finned_cell():
    """From a script's constant, with periodic sides, a thin wall, slip and a free body."""
    mesh = hp.read_mesh(CASES / "finned_cell.geo", 2, size_factor=2.5)
    parameters = [hp.Parameter("fin", 0.2, 0.3), hp.Parameter("nu", 1, 2)]
    return hp.StokesProblem(
        mesh,
        hp.Mapping.from_geometry(mesh, parameters),
        degree=1,
        viscosity="nu",
        resistance=5.0,
        boundaries={
            ("west", "east"): hp.Periodic(pressure_drop=1.5),
            ("floor", "fin"): hp.NoSlip(),
            "roof": hp.Slip(length=0.1),
            "egg": hp.FreeBody(),
        },
        outputs={"rate": hp.FlowRate("east"), "speed": hp.BodyVelocity("egg", "x")},
    )


def rower():
    """A deforming body, whose model answers for any rate."""
    mesh = hp.read_mesh(MESHES / "couette.geo", order=2, size_factor=4)
    bend = [(lambda X: (X[1] ** 2, 0), lambda bend: bend)]
    return hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, [hp.Parameter("bend", 0, 0.2)], {"inner": bend}),
        degree=1,
        boundaries={"inner": hp.FreeBody(deforming=True), "outer": hp.NoSlip()},
        outputs={"speed": hp.BodyVelocity("inner", "x"), "power": hp.Dissipation()},
    )


def five_heights():
    """Its stored model was made to keep the reduced problem, as larger ones do."""
    mesh, names = unit_box(2, 3), [f"h{i}" for i in range(5)]
    moves = {(i + 1, 1): (0, name) for i, name in enumerate(names)}
    motion = hp.motions.free_form((0, 0), (1, 1), (7, 2), moves)
    parameters = [hp.Parameter(name, -0.05, 0.05) for name in names]
    return hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, parameters, {"top": motion}),
        degree=1,
        boundaries={"left": hp.Pressure(1), "right": hp.Traction(), SIDES[2:4]: hp.NoSlip()},
        outputs={"rate": hp.FlowRate("right")},
    )


def porous_cell(follow=hp.Mapping.from_geometry, largest=0.2, **constants):
    """Its stored model is of `refined(tol=0.1, max_unknowns=900)`, which raised the order to 2."""
    mesh = hp.read_mesh(CASES / "porous_cell.geo", 1, constants=constants, fluid=("water", "plug"))
    return hp.StokesProblem(
        mesh,
        follow(mesh, [hp.Parameter("radius", 0.15, largest)]),
        degree=1,
        resistance={"plug": 50.0},
        boundaries={
            ("west", "east"): hp.Periodic(pressure_drop=1),
            ("floor", "roof", "post", "fin"): hp.NoSlip(),
        },
        outputs={"rate": hp.FlowRate("gate"), "drag": hp.Force("fin", "x")},
    )


def sunken_channel():
    """Its model has static modes, which the viscosity must not scale."""
    return hp.StokesProblem(
        unit_box(2, 2),
        hp.Mapping([hp.Parameter("nu", 1, 3)]),
        degree=2,
        viscosity="nu",
        source=(0, -10),
        boundaries={
            "left": hp.Pressure(lambda X: 101 - 10 * X[1]),
            "right": hp.Pressure(lambda X: 100 - 10 * X[1]),
            SIDES[2:4]: hp.NoSlip(),
        },
        outputs={"rate": hp.FlowRate("right")},
    )
