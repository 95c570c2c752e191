"""Meshes from files, scripts and functions."""

import math
import numbers
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError, positive_number, warn, whole_number
from dolfinx_hdgpgd.core.parallel import on_root, total
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.mesh.formats import vtk
from dolfinx_hdgpgd.mesh.formats.abaqus import read_abaqus
from dolfinx_hdgpgd.mesh.formats.arrays import MOST_ORDER, MeshArrays
from dolfinx_hdgpgd.mesh.formats.dolfin import read_dolfin
from dolfinx_hdgpgd.mesh.formats.medit import read_medit
from dolfinx_hdgpgd.mesh.formats.su2 import read_su2
from dolfinx_hdgpgd.mesh.formats.text import MOST_BYTES
from dolfinx_hdgpgd.mesh.formats.xdmf import read_xdmf
from dolfinx_hdgpgd.mesh.gmsh_client.reader import SAVED_SUFFIXES, read_gmsh
from dolfinx_hdgpgd.mesh.meshing import mesh_geometry
from dolfinx_hdgpgd.mesh.repair.cleaning import CleanMesh, clean
from dolfinx_hdgpgd.mesh.source import CAD_SUFFIXES, Locators, Regions, Source
from dolfinx_hdgpgd.mesh.tags.groups import NO_TAG
from dolfinx_hdgpgd.mesh.tags.tagging import check_locators, everywhere
from dolfinx_hdgpgd.mesh.whole import distribute

_XDMF, _DOLFIN = (".xdmf", ".xmf"), (".xml", ".xml.gz")
_READERS: dict[str, Callable[[Path], MeshArrays]] = {
    ".inp": read_abaqus,
    ".su2": read_su2,
    **dict.fromkeys(vtk.FORMATS, vtk.read_with_meshio),
    ".mesh": read_medit,
    ".meshb": read_medit,
}


def read_mesh(
    path: str | os.PathLike[str] | Callable[..., Any],
    order: int | None = None,
    *,
    comm: MPI.Intracomm | None = None,
    size_factor: float = 1.0,
    constants: Mapping[str, float] | None = None,
    facet_file: str | os.PathLike[str] | None = None,
    fluid: Regions | None = None,
    boundaries: Locators | None = None,
) -> Domain:
    """Read or generate a mesh on rank 0, make its cells simplices, and distribute it. Collective.

    Gmsh runs in a process of its own, and a .geo script may not run programs or write files. A
    program in Python is run, so read only those that you trust.

    Args:
        path: A Gmsh script (.geo), a program (.py) or a function that builds a geometry with Gmsh's
            API, a CAD file (STEP, IGES, BREP), or a mesh: MSH, XDMF, DOLFIN XML, MED, UNV, Abaqus,
            SU2, VTK, Medit.
        order: The polynomial degree of the cells. It defaults to the file's own, and to 3 for a
            geometry that sets none. Raising the order of a saved mesh keeps its shape: only a
            geometry knows the true curves.
        comm: The ranks that share the mesh; all of them by default.
        size_factor: Multiplies the cell sizes of a geometry.
        constants: Values that replace those which a script assigns or declares, which a program
            assigns at its top level, or which a function has as defaults. Derived values follow.
        facet_file: The XDMF or DOLFIN XML file with the facet tags, if they are not in `path`.
        fluid: The name or tag of the region to keep, or a tuple of those; all by default.
        boundaries: Further boundaries, each by a function of x, of shape (dim, n). The part of
            the boundary on which it holds leaves the file's groups. On a 2D geometry its ends get
            vertices. Any other mesh gives it whole facets, and a problem warns if they miss some
            of it. A function that holds on interior facets alone marks those.

    Returns:
        The mesh, whose boundaries are known by their names or integer tags. Exterior facets that
        are in no group form the boundary "untagged".

    Raises:
        HDGPGDError: If the input cannot be read, or its mesh is not one of a valid domain.

    Warns:
        UserWarning: If there are several regions and `fluid` is not given, or the script clamps one
            of the `constants`.

    Examples:
        >>> hp.read_mesh("meshes/couette.geo", order=4, size_factor=2, constants={"outer": 3})
        <Domain of 128 triangles of order 4, boundaries ['inner', 'outer'], regions ['fluid']>
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise HDGPGDError(f"comm must be an mpi4py communicator, not {comm!r}.")
    if getattr(path, "__module__", None) == "gmsh":
        raise HDGPGDError("read_mesh takes the function that builds a Gmsh model, not the model.")
    check_locators(boundaries)
    source = Source(
        path if callable(path) else on_root(comm, _checked_file, path),
        None if order is None else whole_number("order", order, most=MOST_ORDER),
        positive_number("size_factor", size_factor),
        _checked_constants({} if constants is None else constants),
        fluid=_checked_fluid(fluid),
        boundaries=None if boundaries is None else dict(boundaries),
    )
    notes: list[str] = []
    domain = distribute(comm, lambda: _read(source, facet_file, notes), source)
    for message in on_root(comm, lambda: notes + _clamp_warnings(source)):
        warn(message)
    if fluid is None:
        _warn_of_regions(domain)
    return domain


def _read(source: Source, facet_file: object, notes: list[str]) -> CleanMesh:
    """The whole mesh. A reader's warnings go to `notes`."""
    name = source.origin.name.lower() if isinstance(source.origin, Path) else ""
    if facet_file is not None and not name.endswith(_XDMF + _DOLFIN):
        raise HDGPGDError(f"facet_file is for XDMF and DOLFIN XML. {source} has its own groups.")
    if not source.has_geometry and (source.size_factor != 1 or source.overrides):
        raise HDGPGDError(
            f"size_factor and constants need a .geo script or a function, but {source} is a mesh."
        )
    try:
        if source.has_geometry:
            return mesh_geometry(source, {})
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as heard:
            if name.endswith(SAVED_SUFFIXES):
                arrays = read_gmsh(source)
            else:
                facet_path = None if facet_file is None else _checked_file(facet_file)
                arrays = _parse(Path(str(source)), facet_path, source.boundaries is None)
        notes += [str(each.message) for each in heard if each.category is UserWarning]
    except OSError as error:
        raise HDGPGDError(f"{source} cannot be read: {error}.") from error
    return clean(arrays, source)


def _parse(path: Path, facet_path: Path | None, needs_tags: bool) -> MeshArrays:
    """Read a format that needs no Gmsh."""
    name, suffix = path.name.lower(), path.suffix.lower()
    try:
        if name.endswith(_XDMF):
            arrays = read_xdmf(path, facet_path, needs_tags)
        elif name.endswith(_DOLFIN):
            arrays = read_dolfin(path, facet_path)
        elif suffix in _READERS:
            arrays = _READERS[suffix](path)
        else:
            others = ", ".join(
                sorted({".py", *SAVED_SUFFIXES[1:], *CAD_SUFFIXES, *_DOLFIN, *_READERS})
            )
            raise HDGPGDError(
                f"{path} is not a .geo, .msh or .xdmf file, nor one of: {others}. Convert it with "
                "Gmsh or meshio."
            )
    except (ValueError, LookupError, OverflowError) as error:
        reason = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise HDGPGDError(
            f"{path} cannot be read: {reason}. If it is damaged, save it again."
        ) from error
    if arrays.dim < 2:
        raise HDGPGDError(f"{path} has no triangles or tetrahedra. Give the file with the cells.")
    for nodes in (block.nodes for block in arrays.blocks if block.nodes.size):
        if nodes.min() < 0 or nodes.max() >= len(arrays.points) or arrays.points.shape[1] > 3:
            raise HDGPGDError(f"{path} is damaged: its cells use points that it lacks.")
    return arrays


def _warn_of_regions(domain: Domain) -> None:
    """Any of several regions may be a solid."""
    tags = everywhere(domain.comm, domain.cell_regions)
    if len(tags) > 1:
        rest = " and cells in none" if NO_TAG in tags else ""
        # The likeliest fluid is the one so called, or else the one with the most cells.
        counts = total(domain.comm, [domain.cells_in(each).sum() for each in domain.regions])
        is_named = ["fluid" in str(each).lower() for each in domain.regions]
        fluid = domain.regions[np.lexsort((counts, np.array(is_named)))[-1]]
        warn(
            f"The mesh has the regions {domain.regions}{rest}, and all count as fluid. To leave "
            f"out a solid, name the fluid, as in fluid={fluid!r}. If all are fluid, say so with "
            f"fluid={tuple(domain.regions)}."
        )


def _clamp_warnings(source: Source) -> list[str]:
    return [
        f"{source} changes the given {name!r} {how}, and that shape is meshed. To have the given "
        "one, remove the limit."
        for name, how in source.record.variables.clamps.items()
    ]


def _checked_fluid(fluid: Any) -> Regions | None:
    keys = tuple(fluid) if isinstance(fluid, tuple | list | set) else (fluid,)
    if fluid is not None and not (
        keys and all(isinstance(k, str | numbers.Integral) for k in keys)
    ):
        raise HDGPGDError(
            f"fluid must be a region's name or tag, or a tuple of those, not {fluid!r}."
        )
    return keys if isinstance(fluid, list | set) else fluid


def _checked_constants(constants: object) -> dict[str, float]:
    """The constants as floats, refused unless they are a dict of names and finite numbers."""
    if not isinstance(constants, Mapping) or not all(
        isinstance(name, str) and isinstance(value, numbers.Real) and math.isfinite(value)
        for name, value in constants.items()
    ):
        raise HDGPGDError(f"constants must be a dict of names and numbers, not {constants!r}.")
    return {name: float(value) for name, value in constants.items()}


def _checked_file(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise HDGPGDError(
            f"read_mesh takes the path of a file or a function, not {type(path).__name__}. For a "
            "DOLFINx mesh, use Domain(mesh, facet_tags)."
        )
    file = Path(os.path.expanduser(path))
    if not file.is_file():
        raise HDGPGDError(f"There is no file {file.absolute()}. Check the path.")
    size = file.stat().st_size
    if size == 0:
        raise HDGPGDError(f"{file} is empty. Copy or save it again.")
    if size > MOST_BYTES:
        raise HDGPGDError(f"{file} has {size / 2**30:.1f} GiB, and the limit is 4. Coarsen it.")
    return file.absolute()
