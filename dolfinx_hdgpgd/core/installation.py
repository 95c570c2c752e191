"""The check that a usable FEniCSx is installed."""

import importlib.util
import os
import re
import sys

from dolfinx_hdgpgd.core.errors import HDGPGDError

_SUPPORTED = "0.11."
# DOLFINx accepts PETSc 3.15, whose petsc4py lacks KSP.matSolve and garbage_cleanup.
_OLDEST_PETSC = (3, 20)
_CURE = (
    'On Linux, run `pip install ".[fenicsx]"` in the source folder of dolfinx_hdgpgd. With conda, '
    'install fenics-dolfinx=0.11, "petsc=*=real*" and python-gmsh from conda-forge.'
)


def require_fenicsx() -> None:
    """Load MPI and DOLFINx in the order that they need, or say what to install."""
    _avoid_rdma_on_one_machine()
    try:
        from mpi4py import MPI

        import dolfinx
        import petsc4py
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise HDGPGDError(
            f"Meshes and problems need DOLFINx 0.11 with petsc4py ({error}). {_CURE}"
        ) from error
    if not dolfinx.__version__.startswith(_SUPPORTED):
        raise HDGPGDError(f"DOLFINx 0.11 is needed, but this is {dolfinx.__version__}. {_CURE}")
    scalar = PETSc.ScalarType.__name__
    if scalar != "float64":
        raise HDGPGDError(
            f"PETSc must have real double-precision scalars, but this one has {scalar}. {_CURE} "
            "In the DOLFINx Docker image, run `source dolfinx-real-mode`."
        )
    if version := getattr(petsc4py, "__version__", None):
        _check_petsc_version(version)
    if MPI.COMM_WORLD.size == 1:
        _refuse_foreign_launcher()


def _check_petsc_version(version: str) -> None:
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST_PETSC:
        oldest = ".".join(map(str, _OLDEST_PETSC))
        raise HDGPGDError(
            f"PETSc and petsc4py {oldest} or later are needed, but this is {version}. {_CURE}"
        )


def _refuse_foreign_launcher() -> None:
    """A lone rank that was started as one of many would repeat their work, over their files."""
    launched = os.environ.get("OMPI_COMM_WORLD_SIZE", os.environ.get("PMI_SIZE"))
    cure = (
        "Use the mpirun that came with DOLFINx: with pip or conda, activate the environment first."
    )
    # Only srun sets this, unlike SLURM_NTASKS, which a batch script has too. A shell from
    # `srun --pty` has it, but runs in one task.
    if launched is None and "SLURM_PTY_PORT" not in os.environ:
        launched = os.environ.get("SLURM_STEP_NUM_TASKS")
        cure = (
            "Give srun the --mpi option of that MPI, such as pmi2 or pmix, or use its mpirun. "
            "If the tasks are meant to be independent, run `srun env -u SLURM_STEP_NUM_TASKS ...`."
        )
    if launched not in (None, "1"):
        raise HDGPGDError(
            f"The launcher started {launched} ranks, but each is alone, so it belongs to another "
            f"MPI than mpi4py's. {cure}"
        )


def _avoid_rdma_on_one_machine() -> None:
    """Keep the wheel's MPICH from dying on an RDMA device that it cannot open.

    A job across machines needs such devices, and any other MPI is set up by its owner.
    """
    if "mpi4py.MPI" in sys.modules or importlib.util.find_spec("dolfinx_solver") is None:
        return
    all_ranks_here = os.environ.get("PMI_SIZE") == os.environ.get("MPI_LOCALNRANKS")
    if all_ranks_here and "PMIX_RANK" not in os.environ:
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")
