"""The examples in the docstrings run, given `hp`, `np`, and a `mesh`, `problem` and `model`."""

import doctest
import inspect
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import dolfinx_hdgpgd as hp

ROOT = Path(__file__).parents[1]
PUBLIC = {name: getattr(hp, name) for name in hp.__all__ if not inspect.ismodule(getattr(hp, name))}
for module in (hp.plot, hp.motions):
    PUBLIC |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docstrings")
    shutil.copytree(ROOT / "meshes", folder / "meshes")
    mesh = hp.read_mesh(folder / "meshes" / "couette.geo", order=3, size_factor=2)
    growing = {"inner": hp.motions.scale("radius", about=(0, 0))}
    spinning = hp.Velocity(hp.Physical(lambda x: [-x[1], x[0]]))
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, [hp.Parameter("radius", 1, 3)], growing),
        boundaries={"inner": spinning, "outer": hp.NoSlip()},
        outputs={"torque": hp.Torque("inner")},
    )
    model = hp.solve_pgd(problem, progress=False)
    return folder, {"hp": hp, "np": np, "mesh": mesh, "problem": problem, "model": model}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_examples_that_run(name, scene, monkeypatch):
    folder, names = scene
    monkeypatch.chdir(folder)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for examples in doctest.DocTestFinder().find(PUBLIC[name], name, globs=names):
        runner.run(examples)
    plt.close("all")
    assert runner.tries > 0
    assert runner.failures == 0
