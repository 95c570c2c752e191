"""Files from before the hydrostatic pressure was taken out, and before all kinks had a force."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import stored_physics
from common import MESHES

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.offline.compatibility.releases import Releases, released_fault
from dolfinx_hdgpgd.problem import discretisation_of

DATA = Path(__file__).parents[1] / "data"
NAMES = ["deep_channel", pytest.param("sawtooth", marks=pytest.mark.parallel), "wavy_wall"]


def assert_within_tolerances(check):
    assert max(check.field_errors.values()) < 1.5e-3 and max(check.output_errors.values()) < 1.5e-5


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.lengthy
def test_its_script_checks_the_model_and_resumes_the_checkpoint(name, shared_path):
    problem, old = getattr(stored_physics, name)(), hp.load(DATA / f"{name}-v2.h5")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_within_tolerances(problem.check(old, 3))
    faults = [each for each in caught if "mistreated a slip wall" in str(each.message)]
    assert len(faults) == (name != "deep_channel")
    if problem.mesh.comm.rank == 0:
        shutil.copytree(DATA / f"{name}-checkpoint-v2", shared_path, dirs_exist_ok=True)
    for _ in range(2):  # the second time, steps of both kinds are read
        model = hp.solve_pgd(problem, checkpoint=shared_path, mesh_errors=False, progress=False)
        assert model.report.history["seconds"][0] == old.report.history["seconds"][0]
        assert_within_tolerances(problem.check(model, 3))


@pytest.mark.parametrize("order", [1, 2])
def test_a_smooth_slip_wall_has_no_old_fault(order):
    """Its kinks had nearly the force that they have today. The lift is zero by symmetry."""
    problem = hp.StokesProblem(
        hp.read_mesh(MESHES / "couette.geo", order, size_factor=2),
        hp.Mapping([hp.Parameter("sigma", 1, 2)]),
        resistance="sigma",
        boundaries={"inner": hp.Slip(), "outer": hp.Velocity((1, 0))},
        outputs={axis: hp.Force("inner", axis) for axis in "xy"},
        degree=2,
    )
    report = hp.solve_pgd(problem, mesh_errors=False, progress=False).report
    old = Releases(discretisation_of(problem))
    assert old.format_2 is not old.current
    assert released_fault(old, report, np.array([[1.5]])) is None


def test_the_pressure_of_an_old_model_has_its_level_once():
    problem, old = stored_physics.deep_channel(), hp.load(DATA / "deep_channel-v2.h5")
    ours, theirs = problem.solve(height=1.1).pressure, problem.evaluate(old, height=1.1).pressure
    assert theirs.x.array == pytest.approx(ours.x.array, abs=0.03)


def test_files_of_another_level_are_refused(tmp_path):
    problem, other = stored_physics.deep_channel(), stored_physics.deep_channel(level=31.0)
    new = hp.solve_pgd(problem, mesh_errors=False, progress=False)
    for model in (new, hp.load(DATA / "deep_channel-v2.h5")):
        with pytest.raises(hp.HDGPGDError, match="differ in their"):
            other.evaluate(model, height=1)
    shutil.copytree(DATA / "deep_channel-checkpoint-v2", tmp_path, dirs_exist_ok=True)
    with pytest.raises(hp.HDGPGDError, match="another problem"):
        hp.solve_pgd(other, checkpoint=tmp_path)
