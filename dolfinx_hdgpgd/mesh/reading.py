"""Meshes from files."""

import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_hdgpgd.errors import HDGPGDError, positive_number, whole_number
from dolfinx_hdgpgd.mesh.arrays import MOST_ORDER, MeshArrays
from dolfinx_hdgpgd.mesh.distribution import distribute
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.mesh.gmsh_reader import read_gmsh
from dolfinx_hdgpgd.mesh.source import Source
from dolfinx_hdgpgd.mesh.xdmf_reader import read_xdmf
from dolfinx_hdgpgd.parallel import on_root

_MOST_BYTES = 4 * 2**30


def read_mesh(
    path: str | os.PathLike[str] | Callable[..., Any],
    order: int | None = None,
    *,
    comm: MPI.Intracomm | None = None,
    size_factor: float = 1.0,
    constants: Mapping[str, float] | None = None,
    facet_file: str | os.PathLike[str] | None = None,
) -> Domain:
    """Read a mesh of triangles or tetrahedra on rank 0, and distribute it. Collective.

    Gmsh runs in a process of its own, and a script may not run programs or write files.

    Args:
        path: A Gmsh script (.geo), a Gmsh mesh (.msh) or an XDMF mesh with facet tags (.xdmf).
        order: The polynomial degree of the cells. It defaults to the file's own, and to 3 for a
            script that sets no Mesh.ElementOrder. Raising the order of a saved mesh keeps its
            shape: only a script knows the true curves.
        comm: The ranks that share the mesh; all of them by default.
        size_factor: Multiplies the cell sizes of a script.
        constants: Values for the names that a script declares with DefineConstant.
        facet_file: The XDMF file with the facet tags, if they are not in `path`.

    Returns:
        The mesh, whose boundaries are known by their physical names or integer tags.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise HDGPGDError(f"comm must be an mpi4py communicator, not {comm!r}.")
    order = None if order is None else whole_number("order", order, most=MOST_ORDER)
    size_factor = positive_number("size_factor", size_factor)
    values = _checked_constants({} if constants is None else constants)

    origin = path if callable(path) else on_root(comm, _checked_file, path)
    source = Source(origin, order, size_factor, values)
    found: dict[str, Any] = {}

    def read() -> MeshArrays:
        if isinstance(origin, Path):
            suffix = origin.suffix.lower()
            if suffix not in (".geo", ".msh", ".xdmf"):
                raise HDGPGDError(f"{origin} is not a .geo, .msh or .xdmf file.")
            if suffix != ".geo" and (size_factor != 1 or values):
                raise HDGPGDError(f"size_factor and constants need a .geo script, not {origin}.")
            if suffix == ".xdmf":
                return read_xdmf(origin, None if facet_file is None else _checked_file(facet_file))
        if facet_file is not None:
            raise HDGPGDError(f"facet_file is for XDMF. {source} has its own physical groups.")
        arrays, details = read_gmsh(source)
        found.update(
            details, offset=(0, 0, arrays.points[arrays.cells[0, 0], 2] / details["scale"])
        )
        return arrays

    domain = distribute(comm, read, order)
    details = comm.bcast(found) | ({"offset": (0, 0, 0)} if domain.dim == 3 else {})
    domain.source = replace(source, order=domain.order, axes=tuple(range(domain.dim)), **details)
    return domain


def _checked_constants(constants: object) -> dict[str, float]:
    if not isinstance(constants, Mapping) or not all(
        isinstance(name, str) and isinstance(value, numbers.Real) and math.isfinite(value)
        for name, value in constants.items()
    ):
        raise HDGPGDError(f"constants must be a dict of names and numbers, not {constants!r}.")
    return {name: float(value) for name, value in constants.items()}


def _checked_file(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise HDGPGDError(
            f"read_mesh takes the path of a file, not {type(path).__name__}. For a DOLFINx mesh, "
            "use Domain(mesh, facet_tags)."
        )
    file = Path(os.path.expanduser(path))
    if not file.is_file():
        raise HDGPGDError(f"There is no file {file.absolute()}. Check the path.")
    size = file.stat().st_size
    if size == 0:
        raise HDGPGDError(f"{file} is empty. Copy or save it again.")
    if size > _MOST_BYTES:
        raise HDGPGDError(f"{file} has {size / 2**30:.1f} GiB, and the limit is 4. Coarsen it.")
    return file.absolute()
