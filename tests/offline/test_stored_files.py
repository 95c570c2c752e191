"""Files of every released format still work. Never regenerate those in `data/`."""

import shutil
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import stored
from flows import gradient_of, poiseuille, stretched_channel

import dolfinx_hdgpgd as hp

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parallel
def test_a_model_of_version_1_goes_back_into_its_problem():
    flow = stretched_channel(cells=2).evaluate(hp.load(DATA / "channel-v1.h5"), height=1.7)
    assert max(flow.errors(poiseuille, lambda x: 1 - x[0], gradient_of(poiseuille)).values()) < 1e-6


def test_a_checkpoint_of_version_1_resumes(tmp_path):
    shutil.copytree(DATA / "checkpoint-v1", tmp_path, dirs_exist_ok=True)
    model = hp.solve_pgd(stretched_channel(cells=2), checkpoint=tmp_path)
    saved = np.load(DATA / "checkpoint-v1" / "step-0000.npz")["account"].tobytes().decode()
    assert repr(model.report.history["seconds"][0]) in saved
    assert model.output("flow", height=1.7) == pytest.approx(1.7**3 / 12, rel=1e-5)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:This model is of format 1")
@pytest.mark.parametrize("name", ["graded_corner", "bearing"])
def test_the_script_of_a_version_1_model_can_check_it(name, shared_path):
    problem = getattr(stored, name)()
    hp.load(DATA / f"{name}-v1.h5").save(shared_path / f"again{problem.mesh.comm.rank}.h5")
    for path in (DATA / f"{name}-v1.h5", shared_path / f"again{problem.mesh.comm.rank}.h5"):
        check = problem.check(hp.load(path), 4)
        assert max(check.field_errors.values()) < 1e-3 and max(check.output_errors.values()) < 1e-5


def test_a_version_1_model_in_a_large_box_is_checked_with_a_caution():
    with pytest.warns(UserWarning, match="Run solve_pgd again"):
        stored.graded_corner().check(hp.load(DATA / "graded_corner-v1.h5"), 1)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["graded_corner", "bearing"])
@pytest.mark.lengthy
def test_a_version_1_checkpoint_ends_in_a_model_of_today(name, shared_path):
    problem = getattr(stored, name)()
    if problem.mesh.comm.rank == 0:
        shutil.copytree(DATA / f"{name}-checkpoint-v1", shared_path, dirs_exist_ok=True)
    for _ in range(2):  # the second time, steps of both versions are read
        model = hp.solve_pgd(problem, checkpoint=shared_path, progress=False)
        check = problem.check(model, 4)
        assert max(check.field_errors.values()) < 1e-3 and max(check.output_errors.values()) < 1e-5
    saved = np.load(DATA / f"{name}-checkpoint-v1" / "step-0000.npz")["account"].tobytes().decode()
    assert repr(model.report.history["seconds"][0]) in saved


def test_version_1_files_of_the_reversed_flow_are_refused(tmp_path):
    shutil.copytree(DATA / "graded_corner-checkpoint-v1", tmp_path, dirs_exist_ok=True)
    problem = stored.graded_corner(speed=-1.0)
    with pytest.raises(hp.HDGPGDError, match="another problem"):
        hp.solve_pgd(problem, checkpoint=tmp_path)
    with pytest.raises(hp.HDGPGDError, match="boundary data"):
        problem.evaluate(hp.load(DATA / "graded_corner-v1.h5"), height=1)


@pytest.mark.parametrize(
    "name", [pytest.param("finned_cell", marks=pytest.mark.parallel), "rower", "five_heights"]
)
@pytest.mark.lengthy
def test_the_script_of_a_version_2_model_can_check_it(name):
    model = hp.load(DATA / f"{name}-v2.h5")
    check = getattr(stored, name)().check(model, 4)
    assert max(check.field_errors.values()) < 2 * model.report.tol
    assert max(check.output_errors.values()) < 2 * model.report.output_tol
    assert set(model.report.mesh_errors) >= {"velocity", *model.outputs}


def test_a_checkpoint_of_version_2_resumes(tmp_path):
    shutil.copytree(DATA / "finned_cell-checkpoint-v2", tmp_path, dirs_exist_ok=True)
    problem, old = stored.finned_cell(), hp.load(DATA / "finned_cell-v2.h5").report
    model = hp.solve_pgd(problem, checkpoint=tmp_path, mesh_errors=False, progress=False)
    assert model.report.history["seconds"][0] == old.history["seconds"][0]
    assert max(problem.check(model, 4).output_errors.values()) < 2e-5


def test_a_model_of_version_3_has_its_hydrostatic_pressure():
    model = hp.load(DATA / "sunken_channel-v3.h5")
    velocity, pressure = model.probe([0.25, 0.5], nu=3)
    assert (velocity[0], pressure) == pytest.approx((1 / 24, 95.75), rel=1e-5)
    assert max(stored.sunken_channel().check(model, 2).field_errors.values()) < model.report.tol


@pytest.mark.parametrize("name", ["readme", "tutorial"])
def test_the_code_of_the_first_release_runs(name, tmp_path, monkeypatch):
    shutil.copytree(stored.MESHES, tmp_path / "meshes")
    monkeypatch.chdir(tmp_path)
    names, script = {"__name__": "__main__"}, DATA / "released" / f"{name}.txt"
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        exec(compile(script.read_text(), script, "exec"), names)
    plt.close("all")
    assert names["model"].report.converged
