"""The choices that a run makes from the sizes of its problem, and how a report shows them."""

import pytest
from flows import stretched_channel
from rod import Rod

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.core import body_names
from dolfinx_hdgpgd.pgd.error_measure import Tolerances
from dolfinx_hdgpgd.pgd.strategy import choose_strategy


@pytest.mark.parametrize(
    ("pieces", "cheap", "tol", "expected"),
    [
        (4, 0, 1e-3, (False, 1, None)),
        (5, 0, 1e-3, (False, 6, 10_000)),
        (7, 4, 1e-3, (False, 1, 4000)),
        (44, 0, 1e-3, (False, 6, 4000)),
        (45, 0, 1e-3, (True, 6, 4000)),
        (45, 2, 1e-3, (False, 6, 4000)),
        (45, 0, None, (False, 6, 4000)),
    ],
)
def test_each_threshold_on_both_sides(pieces, cheap, tol, expected):
    chosen = choose_strategy(Rod(pieces, cheap=cheap), Tolerances(tol, None))
    assert (chosen.pod_start, chosen.factorisations_per_step, chosen.online_rom_above) == expected


def test_a_stored_report_has_the_strategy_of_its_run(tmp_path):
    model = hp.solve_pgd(stretched_channel(), mesh_errors=False, progress=False)
    model.save(tmp_path / "model.h5")
    loaded = hp.load(tmp_path / "model.h5")
    assert loaded.report.strategy == model.report.strategy
    assert loaded.report.strategy["verifying_solves"] == len(model.report.verified_shapes)
    assert "training sets of 100 points" in repr(loaded)


@pytest.mark.parametrize("name", body_names.ALL)
def test_a_check_says_what_a_quantity_of_the_bodies_is(name):
    text = str(hp.Check([], {"velocity": 0.1}, {name: 0.2}))
    assert "velocity 1.0e-01" in text and f"{name} (the " in text
