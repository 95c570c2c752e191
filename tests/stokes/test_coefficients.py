"""A resistance, and a viscosity that varies."""

import dolfinx
import numpy as np
import pytest
from flows import along_y, gradient_of, poiseuille, stretched_channel, unit_box

import dolfinx_hdgpgd as hp

pytestmark = pytest.mark.parallel

PERIODIC = {("left", "right"): hp.Periodic(pressure_drop=1), ("bottom", "top"): hp.NoSlip()}
HEIGHT, NU = hp.Parameter("height", 0.5, 2), hp.Parameter("nu", 0.1, 10)


def strip(rows, spacing=lambda y: y):
    """The unit square, one cell long, with its lower and upper halves as regions."""
    comm = unit_box(2, 1).comm
    mesh = dolfinx.mesh.create_unit_square(comm, 1, rows)
    mesh.geometry.x[:, 1] = spacing(mesh.geometry.x[:, 1])
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    halves = (dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 1] > 0.5).astype(np.int32)
    sides = {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1)}
    return hp.Domain(
        mesh,
        boundaries={n: lambda x, a=a, v=v: np.isclose(x[a], v) for n, (a, v) in sides.items()},
        cell_tags=dolfinx.mesh.meshtags(mesh, 2, cells, halves),
        region_names={"lower": 0, "upper": 1},
    )


def brinkman(x, layer):
    decay = np.exp(-x[1] / layer) + np.exp((x[1] - 1) / layer)
    return np.array([layer**2 * (1 - decay / (1 + np.exp(-1 / layer))), 0 * x[0]])


@pytest.mark.lengthy
def test_wall_layers_from_the_width_to_a_hundredth_of_it():
    problem = hp.StokesProblem(
        strip(24, lambda y: (1 + np.tanh(5 * y - 2.5) / np.tanh(2.5)) / 2),
        hp.Mapping([hp.Parameter("layer", 0.01, 1)]),
        boundaries=PERIODIC,
        outputs={"rate": hp.FlowRate("right"), "shear": hp.WallShear("top")},
        resistance=lambda layer: layer**-2,
        degree=4,
    )
    model = hp.solve_pgd(problem, tol=1e-5, output_tol=1e-6, pointwise=True, progress=False)
    for layer in (0.01, 0.023, 0.2, 1):
        flow, shear = problem.evaluate(model, layer=layer), layer * np.tanh(0.5 / layer)
        assert flow.errors(brinkman)["velocity"] < 2e-5
        assert flow.outputs == pytest.approx(
            {"rate": layer**2 * (1 - 2 * shear), "shear": shear}, rel=3e-6
        )


def test_darcys_limit_on_a_mesh_that_resolves_no_layer():
    problem = stretched_channel(mapping=None, resistance=1e12)
    assert problem.solve().output("flow") == pytest.approx(1e-12, rel=1e-5)


@pytest.mark.parametrize("method", ["accelerated", "greedy"])
@pytest.mark.lengthy
def test_a_half_porous_channel(method):
    problem = hp.StokesProblem(
        strip(8),
        hp.Mapping([hp.Parameter("sigma", 5, 100)]),
        boundaries=PERIODIC,
        outputs={"rate": hp.FlowRate("right")},
        resistance={"lower": "sigma"},
        degree=4,
    )
    model = hp.solve_pgd(problem, method=method, output_tol=1e-4, progress=False)
    for sigma in (5, 31, 100):
        # u = (1 - cosh ky) / σ + a sinh ky below, and b z - z² / 2 above, with z = 1 - y.
        k = sigma**0.5
        s, c = np.sinh(k / 2), np.cosh(k / 2)
        a, b = np.linalg.solve([[s, -0.5], [k * c, 1]], [(c - 1) / sigma - 1 / 8, s / k + 0.5])
        rate = (0.5 - s / k) / sigma + a * (c - 1) / k + b / 8 - 1 / 48
        assert problem.solve(sigma=sigma).output("rate") == pytest.approx(rate, rel=1e-7)
        assert model.output("rate", sigma=sigma) == pytest.approx(rate, rel=3e-4)


@pytest.mark.lengthy
def test_a_shallow_chip_in_four_parameters():
    mapping = hp.Mapping(
        [HEIGHT, NU, hp.Parameter("depth", 0.5, 1), hp.Parameter("slip", 0, 0.2)],
        [(along_y, lambda height: height - 1)],
    )
    problem = stretched_channel(
        mapping=mapping,
        boundaries=PERIODIC | {("bottom", "top"): hp.Slip(length="slip")},
        viscosity="nu",
        resistance=lambda nu, depth: 12 * nu / depth**2,
        degree=4,
    )
    model = hp.solve_pgd(problem, tol=None, output_tol=1e-4, progress=False)
    height, nu, depth, slip = (
        np.random.default_rng(0).uniform([0.5, 0.1, 0.5, 0], [2, 10, 1, 0.2], (20, 4)).T
    )
    layer = depth / 12**0.5
    shear = np.tanh(height / 2 / layer)
    rate = layer**2 / nu * (height - 2 * layer * shear / (1 + slip / layer * shear))
    found = model.output("flow", height=height, nu=nu, depth=depth, slip=slip)
    assert np.abs(found - rate).max() < 1e-4 * model.report.output_floors["flow"]


@pytest.mark.parametrize("driven", ["pressure", "velocity"])
@pytest.mark.lengthy
def test_the_stresses_follow_the_viscosity(driven):
    inlet = hp.Pressure(1.0) if driven == "pressure" else hp.Velocity(hp.Physical(poiseuille))
    problem = stretched_channel(
        mapping=hp.Mapping([HEIGHT, NU], [(along_y, lambda height: height - 1)]),
        boundaries={"left": inlet, "right": hp.Traction(), ("bottom", "top"): hp.NoSlip()},
        outputs={
            "flow": hp.FlowRate("right"),
            "drag": hp.Force("top", 0),
            "head": hp.MeanPressure("left"),
        },
        viscosity=lambda nu: nu,
    )
    shape, model = (
        {"height": 1.5, "nu": 0.3},
        hp.solve_pgd(problem, tol=1e-6, output_tol=1e-7, progress=False),
    )
    speed, head = (1 / 0.3, 1) if driven == "pressure" else (1, 0.3)

    def velocity(x, height):
        return speed * poiseuille(x, height)

    for flow in (problem.solve(**shape), problem.evaluate(model, **shape)):
        assert (
            max(flow.errors(velocity, lambda x: head * (1 - x[0]), gradient_of(velocity)).values())
            < 1e-5
        )
        exact = {"flow": speed * 1.5**3 / 12, "drag": head * 0.75, "head": head}
        assert flow.outputs == pytest.approx(exact, rel=1e-5)
        assert max(flow.mesh.comm.allgather(flow.pressure.x.array.max(initial=0))) == pytest.approx(
            head, rel=1e-5
        )
    assert model.probe([[0.25, 0.4]], **shape)[1] == pytest.approx([0.75 * head], rel=1e-5)
    assert model.report.modes <= 3 and problem.check(model, 4).output_errors["drag"] < 1e-6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"viscosity": lambda height: height - 1}, "above zero, but it is -0.5 at height=0.5"),
        ({"viscosity": "nu"}, "no parameter 'nu'"),
        ({"resistance": -1}, "resistance must be at least zero"),
        ({"resistance": (1, 2)}, "a number, a parameter's name"),
        ({"resistance": {"rock": 1}}, "no region 'rock'"),
        ({"resistance": {"lower": 1, ("lower", "upper"): 2}}, "overlap"),
        ({"boundaries": PERIODIC | {("bottom", "top"): hp.Slip(length=-1)}}, "at least zero"),
    ],
)
def test_bad_coefficients(changes, message):
    with pytest.raises(hp.HDGPGDError, match=message):
        stretched_channel(mesh=strip(2), **changes)


@pytest.mark.lengthy
def test_a_model_of_other_coefficients_is_refused():
    def chip(resistance=2.0, length=0.1, viscosity=lambda height: height):
        sides = PERIODIC | {("bottom", "top"): hp.Slip(length=length)}
        return stretched_channel(
            cells=1, boundaries=sides, resistance=resistance, viscosity=viscosity
        )

    model = hp.solve_pgd(chip(), progress=False)
    for other in (
        chip(resistance=2.1),
        chip(length=0.11),
        chip(viscosity=lambda height: 2.5 - height),
    ):
        with pytest.raises(hp.HDGPGDError, match="differ in their"):
            other.evaluate(model, height=1)
