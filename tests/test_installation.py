"""What a user meets when FEniCSx is absent or unsuitable, each case in a fresh interpreter."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import dolfinx_hdgpgd as hp

ROOT = Path(__file__).parents[1]
FENICSX = {"dolfinx", "gmsh", "mpi4py", "petsc4py", "ufl"}
WITHOUT_FENICSX = {
    "ConvergenceWarning", "Greedy", "HDGPGDError", "Model", "Parameter", "Report", "load", "plot",
}  # fmt: skip
CHECK = "from dolfinx_hdgpgd.core.installation import require_fenicsx; require_fenicsx()"


def python(code, **variables):
    """What the code prints, for a user whose shell has not been through `run`."""
    env = {k: v for k, v in os.environ.items() if k not in ("OMP_NUM_THREADS", "UCX_TLS")}
    done = subprocess.run(
        [sys.executable, "-c", f"import os, sys\nimport dolfinx_hdgpgd as hp\n{code}"],
        cwd=ROOT, env=env | variables, capture_output=True, text=True, timeout=120,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def refusal(code, before="", **variables):
    caught = f"{before}\ntry: {code}\nexcept hp.HDGPGDError as error: print(error)"
    return python(caught, **variables)


@pytest.fixture
def stand_ins(tmp_path):
    """Makes a pretend FEniCSx, and returns the variables that put it before the real one."""

    def make(version="0.11.0", scalar="float64", ranks=1, petsc="3.25.5", **modules):
        space = "from types import SimpleNamespace as Space\n"
        sources = {
            "dolfinx": f"__version__ = {version!r}",
            "petsc4py": f"{space}import numpy\nPETSc = Space(ScalarType=numpy.{scalar})\n"
            f"__version__ = {petsc!r}",
            "mpi4py": f"{space}MPI = Space(COMM_WORLD=Space(size={ranks}))",
        }
        for name, source in (sources | modules).items():
            (tmp_path / f"{name}.py").write_text(source)
        return {"PYTHONPATH": str(tmp_path)}

    return make


def test_without_fenicsx_each_name_works_or_says_what_to_install():
    printed = python(f"""
sys.modules.update(dict.fromkeys({FENICSX}))
for name in hp.__all__:
    try:
        getattr(hp, name)
        print(name)
    except hp.HDGPGDError as error:
        assert 'pip install ".[fenicsx]"' in str(error) and "conda" in str(error), error
""")
    assert set(printed.split()) == WITHOUT_FENICSX


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"dolfinx": "raise ImportError('no libdolfinx')"}, "no libdolfinx"),
        ({"petsc4py": "raise ImportError('no libpetsc')"}, "no libpetsc"),
        ({"mpi4py": "raise RuntimeError('cannot load MPI')"}, "cannot load MPI"),
        ({"version": "0.10.0"}, "this is 0.10.0"),
        ({"version": "0.12.0.dev0"}, "this is 0.12.0.dev0"),
        ({"scalar": "complex128"}, "has complex128"),
        ({"scalar": "float32"}, "has float32"),
        ({"petsc": "3.15.5"}, "3.20 or later are needed, but this is 3.15.5"),
    ],
)
def test_an_unsuitable_fenicsx_is_named_with_its_cure(stand_ins, fault, cause):
    message = refusal("hp.StokesProblem", **stand_ins(**fault))
    assert cause in message
    assert 'pip install ".[fenicsx]"' in message


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_the_launcher_of_another_mpi_is_refused(stand_ins, variable):
    assert "started 4 ranks" in refusal("hp.StokesProblem", **stand_ins(), **{variable: "4"})


@pytest.mark.parametrize(
    ("ranks", "variables"),
    [
        pytest.param(1, {}, id="batch script"),
        pytest.param(1, {"SLURM_STEP_NUM_TASKS": "1"}, id="srun -n 1"),
        pytest.param(1, {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "40001"}, id="srun --pty"),
        pytest.param(1, {"SLURM_STEP_NUM_TASKS": "4", "PMI_SIZE": "1"}, id="mpirun -n 1 in a step"),
        pytest.param(4, {"SLURM_STEP_NUM_TASKS": "4"}, id="srun with the right MPI"),
    ],
)
def test_slurm_raises_no_false_alarm(stand_ins, ranks, variables):
    job = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
    assert refusal(CHECK, **stand_ins(ranks=ranks), **job, **variables) == ""


@pytest.mark.parametrize(
    ("variables", "transports"),
    [
        ({}, "self,sm,tcp"),
        ({"PMI_SIZE": "4", "MPI_LOCALNRANKS": "4"}, "self,sm,tcp"),
        ({"PMI_SIZE": "4", "MPI_LOCALNRANKS": "2"}, "None"),
        ({"PMIX_RANK": "0"}, "None"),
        ({"UCX_TLS": "all"}, "all"),
    ],
)
def test_the_wheel_avoids_rdma_on_one_machine_only(stand_ins, variables, transports):
    wheel = stand_ins(ranks=4, dolfinx_solver="")
    assert python(f"{CHECK}; print(os.getenv('UCX_TLS'))", **wheel, **variables) == transports


def test_the_transports_of_any_other_mpi_are_left_alone(stand_ins):
    code = f"sys.modules['dolfinx_solver'] = None\n{CHECK}; print(os.getenv('UCX_TLS'))"
    assert python(code, **stand_ins()) == "None"


def test_without_gmsh_reading_a_mesh_says_so():
    message = refusal("hp.read_mesh('meshes/couette.geo')", before="sys.modules['gmsh'] = None")
    assert "pip install gmsh" in message


def test_importing_the_package_loads_no_fenicsx():
    assert python(f"hp.load; print({FENICSX} & set(sys.modules))") == "set()"


def test_any_name_may_be_the_first_that_loads_fenicsx():
    """The wheel's DOLFINx and PETSc import only after MPI, so stop at the first of them."""
    printed = python("""
class First(Exception):
    pass

class Watch:
    def find_spec(self, name, *_):
        if name in ("mpi4py", "dolfinx", "petsc4py"):
            raise First(name)

sys.meta_path.insert(0, Watch())
for name in hp.__all__:
    try:
        getattr(hp, name)
    except First as first:
        print(first)
""")
    assert printed.split() == ["mpi4py"] * (len(hp.__all__) - len(WITHOUT_FENICSX))


def test_editors_and_the_interpreter_see_the_same_names():
    declared = {
        alias.name: node.module
        for block in ast.parse(Path(hp.__file__).read_text()).body
        if isinstance(block, ast.If) and ast.unparse(block.test) == "TYPE_CHECKING"
        for node in block.body
        for alias in node.names
    }
    lazy = [(name, module) for module, names in hp._NAMES_BY_MODULE.items() for name in names]
    lazy += [(name, module.rpartition(".")[0]) for name, module in hp._MODULES.items()]
    assert sorted(declared.items()) == sorted((n, f"{hp.__name__}.{m}") for n, m in lazy)
    assert sorted(declared) == sorted(hp.__all__)
    assert all(hasattr(hp, name) for name in dir(hp))
    assert not hasattr(hp, "StokesProblems")
