"""Limits of size, checked before the memory is asked for."""

import os
import socket
from pathlib import Path, PurePosixPath

import numpy as np
from petsc4py import PETSc

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Communicator, collective, total
from dolfinx_hdgpgd.hdg.reference import ReferenceCell

MOST_DEGREE = {2: 10, 3: 6}
MOST_PARAMETERS = 64
# By controller, which version 2 of Linux's control groups leaves unnamed.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def check_memory(
    comm: Communicator,
    cell: ReferenceCell,
    cells: int,
    cell_terms: int,
    is_iterative: bool | None = None,
) -> int:
    """Refuse a problem that cannot fit. Returns how many modes fit beside it. Collective.

    Args:
        comm: The ranks.
        cell: The reference cell.
        cells: The number on this rank.
        cell_terms: The sum over them of the number of terms that act there.
        is_iterative: Which solver it has. Before that is known, the smaller one counts.
    """
    blocks = (cell.dim + 1) * cell.basis * (cell.basis + cell.trace)
    solvers = _solver_bytes(cell, max(int(total(comm, cells)), 2))
    choices = solvers if is_iterative is None else [solvers[is_iterative]]
    solver, entries = cells * np.array(min(choices))
    needed = 8 * blocks * (cell_terms + 4 * cells) + solver
    host = socket.gethostname()
    here = [sizes for name, *sizes in comm.allgather((host, needed, cells)) if name == host]
    needed, cells_here = np.sum(here, axis=0)
    available = machine_memory()
    with collective(comm):
        cure = "Use a coarser mesh, a lower degree, or more ranks on more machines."
        if needed > available:
            raise HDGPGDError(
                f"The problem is too large: it needs at least {needed / 1e9:.3g} GB on a machine "
                f"that has {available / 1e9:.3g} GB for this job. {cure}"
            )
        if 2 * entries > np.iinfo(PETSc.IntType).max:
            raise HDGPGDError(
                f"The problem is too large: {2 * entries:.3g} matrix entries on one rank are more "
                f"than this PETSc can index. {cure}"
            )
    # A growing basis is copied now and then, so a mode needs its bytes twice.
    modes = (available - needed) / (2 * 8 * cell.slots * max(cells_here, 1))
    return max(int(min(comm.allgather(modes))), 1)


def _solver_bytes(cell: ReferenceCell, cells: int) -> list[tuple[float, float]]:
    """A cell's bytes and entries in PETSc, with the direct solver and with the iterative one."""
    # Nested dissection fills in like this on a slender mesh, and more on a bulky one.
    fill = np.log2(cells) / 6 if cell.dim == 2 else max(cells ** (1 / 3) / 8, 1)
    fine, coarse = cell.dim * cell.trace + 1, cell.facets * (cell.dim + 1) + 1
    direct = [(size**2 // 2 * (28 + 8 * fill), size**2 // 2) for size in (fine, coarse)]
    patches = 4 * fine**2 + 8 * fine * coarse
    return [direct[0], (patches + direct[1][0], direct[1][1])]


def machine_memory(root: Path = Path("/")) -> int:
    """The bytes of memory of this machine, or fewer if a container or a Slurm job allows fewer."""
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _cgroup_limit_files(root):
        if (text := _text_of(path)).isdigit():  # or else "max"
            sizes.append(int(text))
    return min(sizes)


def _cgroup_limit_files(root: Path) -> list[Path]:
    """The memory limits of this process's control groups and of all that enclose them.

    Slurm limits the job and the step, and runs each task in a group below those. A container may
    see its own group as the top one.
    """
    groups: dict[str, str] = {}
    for line in _text_of(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), path)
    files = []
    for controller, name in _LIMIT_FILES.items():
        group = PurePosixPath(groups.get(controller, "").lstrip("/"))
        mount = root / "sys/fs/cgroup" / controller
        files += [mount / each / name for each in (group, *group.parents)]
    return files


def _text_of(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""
