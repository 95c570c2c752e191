"""Deforming bodies in enclosed fluid, whose volume no query may change."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from flows import SIDES, divided_box
from stored_cells import capsule, two_chambers

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.cli import main
from dolfinx_hdgpgd.model.old_enclosures import old_enclosures

DATA = Path(__file__).parents[1] / "data"
QUIET = {"tol": 0.1, "output_tol": 1e-2, "mesh_errors": False, "progress": False}
REFUSED = {"expected_exception": hp.HDGPGDError, "match": "volume changes"}


@pytest.fixture(scope="module")
def in_open_fluid():
    problem = capsule()
    return problem, hp.solve_pgd(problem, **QUIET)


@pytest.mark.parallel
def test_rates_must_keep_the_volume_on_the_shape_of_each_query(in_open_fluid, shared_path):
    problem, model = in_open_fluid
    rates, kept, other = {"a": 1.1, "b": -1.0}, {"a": 0.1, "b": 0.0}, {"a": 0.1, "b": 0.1}
    model.at_rates(**rates).save(shared_path / "moving.h5")
    power = problem.solve(**kept).at_rates(**rates).output("power")
    for moving in model.at_rates(**rates), hp.load(shared_path / "moving.h5"):
        assert moving.output("power", **kept) == pytest.approx(power, rel=2e-2)
        assert np.isfinite(moving.probe([[0.1, 0.2]], **kept)[0]).all()
        for query, *arguments in [
            (moving.output, "power"),
            (moving.gradient, "power"),
            (moving.probe, [[0.1, 0.2]]),
            (moving.wall_shear, "top"),
            (moving.export, shared_path / "flow.vtu"),
            (problem.evaluate, moving),
        ]:
            with pytest.raises(**REFUSED):
                query(*arguments, **other)
        for query, argument in (moving.sobol, "power"), (moving.export_explorer, shared_path / "a"):
            with pytest.raises(**REFUSED):
                query(argument)
    with pytest.raises(**REFUSED):
        problem.solve(**other).at_rates(**rates)


def test_rates_that_never_keep_it_are_refused_at_once(in_open_fluid, tmp_path, capsys):
    problem, model = in_open_fluid
    model.save(tmp_path / "model.h5")
    for each in model, pickle.loads(pickle.dumps(model)), hp.load(tmp_path / "model.h5"):
        with pytest.raises(**REFUSED):
            each.at_rates(a=1e-6)
        with pytest.raises(**REFUSED):
            each.stroke({"a": [0, 0.1], "b": 0})
        assert each.stroke(lambda t: {"a": t / 5, "b": 1.2 / (1 + t / 5) - 1}).energy > 0
        assert each.at_rates(a=0).moments("power").mean == 0
    assert main(["eval", str(tmp_path / "model.h5"), "a=0", "b=0", "--rate", "b=1"]) != 0
    assert "volume changes" in capsys.readouterr().err
    assert problem.check(model, 1).output_errors["power"] < 2e-2


@pytest.mark.parametrize("ends", [hp.NoSlip(), hp.Periodic(1)], ids=["closed", "periodic"])
def test_one_enclosure_may_not_grow_at_the_cost_of_another(ends):
    flow = capsule(ends).solve(a=0.1, b=0.1)
    assert flow.at_rates(a=1, b=-1).output("power") > 0
    with pytest.raises(**REFUSED):
        flow.at_rates(a=1)


def test_a_piston_may_not_seal_fluid_off():
    box = divided_box(2, 2, piston=lambda x: np.isclose(x[0], 0.5))
    sides = {"left": hp.Traction(), SIDES[2:4]: hp.Slip(), "piston": hp.FreeBody(force=(1, 0))}
    hp.StokesProblem(box, boundaries=sides | {"right": hp.Traction()}, resistance=1, degree=1)
    with pytest.raises(hp.HDGPGDError, match="seals off the fluid bounded by 'right'"):
        hp.StokesProblem(box, boundaries=sides | {"right": hp.NoSlip()}, resistance=1, degree=1)


def test_released_files_know_their_enclosures():
    assert hp.load(DATA / "rower-v2.h5").at_rates(bend=1).moments("power").mean > 0
    model = hp.load(DATA / "capsule-v2.h5")
    assert model.at_rates(a=1.1, b=-1).output("power", a=0.1, b=0) > 0
    with pytest.raises(**REFUSED):
        model.stroke({"a": [0, 0.1], "b": 0})


def test_a_released_body_may_swell_in_open_fluid_beside_enclosed_fluid():
    """The square's area grows at a unit rate, and so much flows out."""
    model = hp.load(DATA / "two_chambers-v2.h5")
    swelling = model.at_rates(b=1)
    assert swelling.output("out", a=0.05, b=0.02) == pytest.approx(1)
    assert two_chambers().evaluate(swelling, a=0, b=0).output("out") == pytest.approx(1)
    for rates in {"a": 1}, {"a": 1, "b": -1}:
        with pytest.raises(**REFUSED):
            model.at_rates(**rates)


def test_the_mesh_and_the_modes_show_the_enclosures_of_a_periodic_cell():
    data = hp.solve_pgd(capsule(hp.Periodic()), **QUIET).data
    found = old_enclosures(data.bodies, data.shapes, data.modes, data.box, data.periodic_tags)
    gains = np.array([1.2, 1.1]) / 9  # of the area (1 + a)(1 + b) / 9
    assert found.swelling(np.array([[0.1, 0.2]]))[0] == pytest.approx([*gains, *-gains])
