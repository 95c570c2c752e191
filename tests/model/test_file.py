"""The model's file: what goes in comes out, and anything else is refused."""

import os
import pickle
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from model import synthetic
from numpy.testing import assert_allclose

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.model import parts
from dolfinx_hdgpgd.model.distribution import fields_in_cells, nodes_in_cells

AT = {"a": 0.3, "b": -0.4}
POINTS = synthetic.interior_points(2, **AT)


@pytest.fixture
def path(tmp_path):
    synthetic.build(divisions=1).save(tmp_path / "model.h5")
    return tmp_path / "model.h5"


def flip(path, offset):
    with open(path, "r+b") as stream:
        stream.seek(offset)
        byte = stream.read(1)[0]
        stream.seek(offset)
        stream.write(bytes([byte ^ 0x10]))


def assert_exact(model):
    assert_allclose(model.probe(POINTS, **AT)[0], synthetic.velocity(POINTS, **AT), atol=1e-11)
    assert model.output("drag", **AT) == pytest.approx(synthetic.OUTPUTS["drag"](**AT), abs=1e-12)


@pytest.mark.parallel
def test_a_model_spread_over_ranks_comes_back_whole(shared_path):
    model = synthetic.build(comm=MPI.COMM_WORLD)
    model.save(shared_path / "new folder" / "model.h5")
    loaded = hp.load(shared_path / "new folder" / "model.h5")
    assert_exact(loaded)
    assert (loaded.report, loaded.provenance) == (model.report, model.provenance)
    assert (loaded.parameters, loaded.outputs) == (model.parameters, ("drag", "lift"))
    assert repr(loaded) == repr(model)

    cells, point = np.arange(MPI.COMM_WORLD.rank, 18, 2)[::-1], np.array([0.3, -0.4])
    for name, values in fields_in_cells(model.data, point, cells).items():
        assert_allclose(fields_in_cells(loaded.data, point, cells)[name], values, atol=1e-13)
    assert np.array_equal(*(nodes_in_cells(each.data.shapes, cells) for each in (loaded, model)))
    with pytest.raises(hp.HDGPGDError, match="another mesh"):
        nodes_in_cells(model.data.shapes, cells + 10)


def test_notes_stay_text_and_an_older_file_has_none(path):
    model, notes = hp.load(path), ["nan", "1e3", "<b>\x1b[2J"]
    model.data.report = replace(model.report, notes=notes, pointwise=True)
    model.provenance |= {"run": "inf"}
    model.save(path)
    loaded = hp.load(path)
    assert (loaded.report, loaded.provenance["run"]) == (model.report, "inf")
    assert r"<b>\x1b[2J" in repr(loaded) and "of its value at each shape" in repr(loaded)
    older = hp.load(Path(__file__).parent / "data" / "sphere-v1.h5")
    assert (older.report.notes, older.report.pointwise) == ([], False)
    assert "Notes" not in repr(older) and "at each shape" not in repr(older)


def test_a_model_on_one_rank_of_mpi_can_be_pickled():
    assert_exact(pickle.loads(pickle.dumps(synthetic.build(comm=MPI.COMM_SELF))))


@pytest.mark.parallel
def test_a_path_that_cannot_be_written_fails_on_every_rank(shared_path):
    with pytest.raises(hp.HDGPGDError, match="Cannot write"):
        synthetic.build(comm=MPI.COMM_WORLD).save(shared_path)


def test_a_loaded_model_can_be_saved_over_its_own_file_and_pickled(path):
    loaded = hp.load(path)
    loaded.save(path)
    assert_exact(hp.load(path))
    assert_exact(pickle.loads(pickle.dumps(loaded)))
    loaded.truncate(2).save(path)
    assert_exact(loaded)
    assert hp.load(path).report.modes == 2
    assert os.listdir(path.parent) == ["model.h5"]


def test_modes_too_large_to_keep_are_streamed(path, monkeypatch):
    monkeypatch.setattr(parts, "_MOST_KEPT", 0)
    assert_exact(hp.load(path))


def test_outputs_do_not_read_the_modes_and_damage_there_is_reported(path):
    with h5py.File(path) as file:
        offset = file["modes/velocity"].id.get_offset()
    flip(path, offset + 100)
    model = hp.load(path)
    assert model.output("lift", a=0.5, b=0.5) == pytest.approx(0.125)
    with pytest.raises(hp.HDGPGDError, match=r"damaged.*checksum of modes/velocity"):
        model.probe(POINTS, **AT)


def test_no_flipped_byte_gives_a_wrong_number(path):
    def contents():
        hp.load(path).save(path.with_name("copy.h5"))  # which reads everything
        with h5py.File(path.with_name("copy.h5")) as file:
            return file["manifest"][:].tobytes()

    original, rng, refused = contents(), np.random.default_rng(0), 0
    offsets = [*rng.integers(4096, size=40), *rng.integers(path.stat().st_size, size=40)]
    for offset in offsets:
        flip(path, offset)
        try:
            assert contents() == original  # the byte was padding
        except hp.HDGPGDError:
            refused += 1
        flip(path, offset)
    assert refused > 60


def test_a_kill_during_save_leaves_the_earlier_file(path):
    script = """
import os, signal, sys
import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.model.archive import Writer

def write(self, name, *rest, original=Writer.write):
    original(self, name, *rest)
    if name == "modes/pressure":
        os.kill(os.getpid(), signal.SIGKILL)

Writer.write = write
hp.load(sys.argv[1]).truncate(2).save(sys.argv[1])
"""
    before = path.read_bytes()
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -signal.SIGKILL
    assert path.read_bytes() == before


def test_missing_foreign_short_and_newer_files_are_refused(path):
    other = path.with_name("other.h5")
    with pytest.raises(hp.HDGPGDError, match=r"Cannot read.*No such file"):
        hp.load(other)
    other.write_text("radius,drag")
    with pytest.raises(hp.HDGPGDError, match="not a dolfinx_hdgpgd model"):
        hp.load(other)
    h5py.File(other, "w").close()
    with pytest.raises(hp.HDGPGDError, match="not a dolfinx_hdgpgd model"):
        hp.load(other)
    other.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(hp.HDGPGDError, match="damaged"):
        hp.load(other)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(hp.HDGPGDError, match=r"version 99.*Upgrade"):
        hp.load(path)


def test_links_to_other_files_are_not_followed(path):
    hp.load(path).save(path.with_name("other.h5"))
    with h5py.File(path, "r+") as file:
        del file["modes"]
        file["modes"] = h5py.ExternalLink(str(path.with_name("other.h5")), "modes")
    with pytest.raises(hp.HDGPGDError, match="is a link"):
        hp.load(path)
