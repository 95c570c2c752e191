"""The global solver under the documented options, bad ones, and other builds of PETSc."""

import ast
import gc
import re
from pathlib import Path

import numpy as np
import pytest
from flows import cavity, stretched_channel, unit_box

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.linear_solver import options as solver_options

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error:PETSc did not use")]

PAGE = (Path(__file__).parents[2] / "docs" / "performance.md").read_text()
TABLE = PAGE.partition("| `petsc_options` |")[2].partition("\n\n")[0]
DOCUMENTED = [ast.literal_eval(each) for each in re.findall(r"^\| `(.*?)` \|", TABLE, re.M)]


def assert_solves_a_duct(**changes):
    sides = {"left": hp.Pressure(1), "right": hp.Traction(), (2, 3): hp.NoSlip(), (4, 5): hp.Slip()}
    problem = stretched_channel(mesh=unit_box(3, 2), mapping=None, boundaries=sides, **changes)
    assert problem.solve().output("flow") == pytest.approx(1 / 12, rel=1e-9)


def test_the_table_of_options_was_found():
    assert len(DOCUMENTED) == TABLE.count("\n") - 1 > 0


@pytest.mark.parametrize("options", DOCUMENTED, ids=str)
def test_each_documented_option_works_as_it_is_written(options, monkeypatch):
    problem = stretched_channel(cells=6, petsc_options=options)
    for height in (0.5, 2):
        assert problem.solve(height=height).output("flow") == pytest.approx(height**3 / 12, 1e-9)
    enclosed = cavity(petsc_options=options).solve(height=1.2, bend=0.1).outputs
    assert enclosed == pytest.approx(cavity().solve(height=1.2, bend=0.1).outputs, rel=1e-8)
    monkeypatch.setattr(solver_options, "_LARGE", 0)
    assert_solves_a_duct(petsc_options=options)


@pytest.mark.parametrize("name", ["pc_precision", "-PC_precision"])
@pytest.mark.parametrize("precision", ["half", "__float128", "singel", 32])
def test_a_precision_that_mumps_lacks_is_refused(name, precision):
    with pytest.raises(hp.HDGPGDError, match="cannot factorise with pc_precision"):
        stretched_channel(petsc_options={name: precision})


def test_the_precision_of_an_inner_solver_is_checked_too():
    inner = {"sub_pc_type": "lu", "sub_pc_factor_mat_solver_type": "mumps"}
    with pytest.raises(hp.HDGPGDError, match="cannot factorise with pc_precision"):
        stretched_channel(petsc_options=inner | {"pc_type": "asm", "sub_pc_precision": "half"})


def test_without_mixed_precision_single_is_never_asked_for(monkeypatch):
    def precisions():
        attempts = solver_options.solver_options(None, 3, 10**6).attempts
        return {each.get("pc_precision", "double") for each in attempts}

    assert precisions() == {"single", "double"}
    monkeypatch.setattr(solver_options, "mumps_has_precision", lambda name: name == "double")
    assert precisions() == {"double"}
    with pytest.raises(hp.HDGPGDError, match="give 'double', or leave it out"):
        stretched_channel(petsc_options={"pc_precision": "single"})


def test_without_mumps_superlu_dist_takes_over(monkeypatch):
    monkeypatch.setattr(solver_options, "has_package", lambda name: name != "mumps")
    assert_solves_a_duct(petsc_options={"mat_superlu_dist_equil": True})  # which MUMPS would ignore
    with pytest.raises(hp.HDGPGDError, match=r"without mumps\. .*petsc\+mumps"):
        stretched_channel(petsc_options={"pc_factor_mat_solver_type": "mumps"})
    monkeypatch.setattr(solver_options, "has_package", lambda name: False)
    with pytest.raises(hp.HDGPGDError, match=r"without mumps or superlu_dist.*--download-mumps"):
        stretched_channel()


def test_superlu_dist_outlives_two_factors_that_were_alive_together():
    options = {"pc_factor_mat_solver_type": "superlu_dist"}
    for count in (2, 1):
        problems = [stretched_channel(petsc_options=options) for _ in range(count)]
        rates = [each.solve(height=2).output("flow") for each in problems]
        assert rates == pytest.approx([8 / 12] * count)
        del problems
        gc.collect()


def test_superlu_dist_solves_any_number_of_loads_with_one_factorisation():
    problem = cavity(cells=6, petsc_options={"pc_factor_mat_solver_type": "superlu_dist"})
    problem.solve(height=1.2, bend=0.1)
    system, random = problem._stokes.solver.system, np.random.default_rng(0)
    for count in (1, 4, 2, 1):
        loads = random.normal(size=(count, system._numbering.owned))
        residuals = loads - system._times(system.solve(loads, rough=True))
        misfit, size = (problem.mesh.comm.allreduce((x**2).sum()) for x in (residuals, loads))
        assert misfit < 1e-6 * size


def test_options_that_petsc_never_reads_are_named_once():
    options = {"mat_mumps_icntl_7": 0, "mat_mumps_inctl_14": 90, "ksp_gmres_restart": 9}
    problem = stretched_channel(petsc_options=options)
    with pytest.warns(UserWarning, match=r"options: ksp_gmres_restart, mat_mumps_inctl_14\. "):
        problem.solve(height=1)
    assert problem.solve(height=2).output("flow") == pytest.approx(8 / 12)
