"""A checkpoint that is not as it was written draws a warning, and still ends in the right model."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from flows import stretched_channel
from rod import Rod

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.pgd import step_files
from dolfinx_hdgpgd.pgd.step_files import step_path

DATA = Path(__file__).parents[1] / "data"
TOLERANCES = 1e-6, 1e-7


class Counting(Rod):
    calls = 0

    def factorise(self, coefficients):
        self.calls += 1
        super().factorise(coefficients)


def edit(path, without=(), **changes):
    arrays = dict(np.load(path))
    account = json.loads(arrays["account"].tobytes()) | changes
    text = json.dumps({key: account[key] for key in account if key not in without})
    np.savez(path, **arrays | {"account": np.frombuffer(text.encode(), np.uint8)})


def shorten_a_header(path):
    """NumPy then reads other numbers, and stops before zipfile would check the CRC."""
    data = bytearray(path.read_bytes())
    data[data.index(b"\x93NUMPY", data.index(b"0.npy")) + 8] ^= 32
    path.write_bytes(data)


def swap_with_the_next(path):
    other = step_path(path.parent, 2)
    first, second = path.read_bytes(), other.read_bytes()
    path.write_bytes(second)
    other.write_bytes(first)


@pytest.fixture(scope="module", params=["sealed", "unsealed"])
def saved(request, tmp_path_factory):
    """A finished run's folder, as it is written today or as releases wrote it, and its cost."""
    folder, rod = tmp_path_factory.mktemp("steps"), Counting(2)
    rod.run(*TOLERANCES, checkpoint=folder)
    for path in folder.iterdir() if request.param == "unsealed" else []:
        edit(path, without=("number", "lineage"))
    return folder, rod.calls


@pytest.mark.parametrize(
    ("number", "damage", "cause"),
    [
        (0, shorten_a_header, "step-0000.npz is damaged"),
        (1, lambda path: path.write_bytes(path.read_bytes()[:-100]), "step-0001.npz is damaged"),
        (1, Path.unlink, "lacks step-0001.npz"),
        (1, swap_with_the_next, "step-0002.npz is damaged .it holds"),
        (1, lambda path: edit(path, vectors=10**12), "step-0001.npz is damaged"),
        (2, lambda path: edit(path, work={"x": 1}), "step-0002.npz is damaged"),
    ],
)
def test_the_sound_steps_are_used_and_the_damaged_file_is_kept(
    saved, tmp_path, number, damage, cause
):
    shutil.copytree(saved[0], tmp_path, dirs_exist_ok=True)
    damage(step_path(tmp_path, number))
    before, rod = {path.read_bytes() for path in tmp_path.iterdir()}, Counting(2)
    with pytest.warns(UserWarning, match=cause):
        outcome, _ = rod.run(*TOLERANCES, checkpoint=tmp_path)
    assert (rod.true_errors(outcome) <= [1e-6, 1e-7, 1e-7]).all()
    assert rod.calls <= 3 < saved[1]
    assert before <= {path.read_bytes() for path in tmp_path.iterdir()}
    with warnings.catch_warnings(action="error"):  # the folder is now mended
        (again := Counting(2)).run(*TOLERANCES, checkpoint=tmp_path)
    assert again.calls == 0


def test_a_step_of_another_run_does_not_vouch_for_the_errors(saved, tmp_path):
    shutil.copytree(saved[0], tmp_path / "ours")
    Rod(2).run(1e-3, None, checkpoint=tmp_path / "other")
    shutil.copy(step_path(tmp_path / "other", 1), tmp_path / "ours")
    with pytest.warns(UserWarning, match="Other steps .* came before step-0001"):
        outcome, _ = (rod := Counting(2)).run(*TOLERANCES, checkpoint=tmp_path / "ours")
    assert rod.calls and (rod.true_errors(outcome) <= [1e-6, 1e-7, 1e-7]).all()


def test_no_step_joins_those_of_another_problem_that_lack_their_first(saved, tmp_path):
    shutil.copytree(saved[0], tmp_path, dirs_exist_ok=True)
    step_path(tmp_path, 0).unlink()
    with pytest.raises(hp.HDGPGDError, match="another problem"):
        Rod(2, heat=21).run(*TOLERANCES, checkpoint=tmp_path)
    assert not step_path(tmp_path, 0).exists()


def test_a_flipped_bit_is_noticed_or_in_an_unsealed_step_changes_nothing(saved, tmp_path):
    original, path = step_path(saved[0], 0), step_path(tmp_path, 0)
    data, account = original.read_bytes(), step_files.survey(saved[0]).accounts[0]
    dice = np.random.default_rng(0)
    for place in [*dice.integers(len(data), size=60), *range(0, 200, 3), *range(-300, 0, 3)]:
        flipped = bytearray(data)
        flipped[place] ^= 1 << dice.integers(8)
        path.write_bytes(flipped)
        found = step_files.survey(tmp_path)
        if not found.damage:
            assert "lineage" not in account and repr(found.accounts[0]) == repr(account)
            for index in range(account["vectors"]):
                assert (step_files.vector(path, index) == np.load(original)[str(index)]).all()


@pytest.mark.parametrize("folder", sorted(DATA.glob("*checkpoint-v*")), ids=lambda path: path.name)
def test_the_checkpoints_of_releases_are_sound(folder):
    found = step_files.survey(folder)
    assert len(found.accounts) == len(list(folder.iterdir())) and not found.stale


@pytest.mark.parallel
def test_every_rank_goes_on_from_a_damaged_step(shared_path):
    problem = stretched_channel(cells=2)
    options = {"checkpoint": shared_path, "progress": False, "mesh_errors": False}
    hp.solve_pgd(problem, **options)
    if problem.mesh.comm.rank == 0:
        shorten_a_header(step_path(shared_path, 0))
    with pytest.warns(UserWarning, match="step-0000.npz is damaged.*kept as step-0000.damaged-1"):
        model = hp.solve_pgd(problem, **options)
    assert model.output("flow", height=1.3) == pytest.approx(1.3**3 / 12, rel=1e-5)
