"""Gmsh's files and geometries, read by a Gmsh in another process."""

from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.formats.arrays import MOST_CELLS, Block, MeshArrays, check_size, rows_of
from dolfinx_hdgpgd.mesh.formats.elements import SHAPES, VERTICES
from dolfinx_hdgpgd.mesh.formats.msh import with_own_groups
from dolfinx_hdgpgd.mesh.gmsh_client.session import GmshCrash, GmshSession
from dolfinx_hdgpgd.mesh.source import Source

SAVED_SUFFIXES = (".msh", ".med", ".unv")


def read_gmsh(source: Source, constraints: dict[str, Any] | None = None) -> MeshArrays:
    """Read a saved mesh, or mesh a geometry with these arguments of `constrain`."""
    call: tuple[Any, ...] = ("read",)
    if source.has_geometry:
        call = ("mesh", source.order, MOST_CELLS, constraints or {})

    def run(allows_prisms: bool) -> dict[str, Any]:
        with GmshSession(source, "meshing:Mesher", allows_prisms) as session:
            return session.run(*call)

    try:
        result = run(allows_prisms=False)
    except HDGPGDError as error:
        if "FaceClosureFull" not in str(error) and not isinstance(error, GmshCrash):
            raise
        result = run(allows_prisms=True)
    check_size(result.get("count", 0))
    return _arrays(result, source)


def _arrays(result: dict[str, Any], source: Source) -> MeshArrays:
    """The tables from Gmsh's process, with rows of the points in place of Gmsh's tags."""
    dim, tables = result["dim"], [table for table in result["blocks"] if len(table["nodes"])]
    cells = [table for table in tables if table["dim"] == dim]
    facets = [table for table in tables if table["dim"] < dim]
    if not cells:
        raise HDGPGDError(
            f"{source} has no triangles or tetrahedra. Put the fluid in a Physical Surface or a "
            "Physical Volume, because Gmsh saves only physical groups, and mesh it before saving."
        )
    suffix = source.origin.suffix.lower() if isinstance(source.origin, Path) else ""
    has_names = suffix == ".msh" and any(each == dim - 1 for each, _ in result["names"])
    if has_names and not any(table["groups"] for table in tables) and source.boundaries is None:
        raise HDGPGDError(
            f"{source} names physical groups, but has no physical groups with elements: Gmsh "
            "drops them from MSH 2.2 with Mesh.SaveAll. Save it as MSH 4.1, or without SaveAll."
        )
    # In Gmsh's own files, the physical groups say what is to be kept. In others they only label.
    is_foreign = suffix in (".med", ".unv")
    if not any(table["groups"] for table in cells):
        cells = [table | {"groups": [table["entity"]]} for table in cells]
    elif not is_foreign:
        cells = [table for table in cells if table["groups"]]
    is_numbered = not source.boundaries and not any(table["groups"] for table in facets)
    if is_numbered:
        facets = [table | {"groups": [table["entity"]]} for table in facets]

    tables = cells + facets
    tags = np.asarray(result["tags"], np.uint64)
    images = [np.array(pair, np.uint64).T.ravel() for pair in result["periodic"]]
    lists = [np.asarray(table["nodes"], np.uint64) for table in tables]
    by_tag = np.argsort(tags)
    rows = rows_of(tags[by_tag], np.concatenate(lists + images))
    *nodes, periodic = np.split(rows, np.cumsum([*map(len, lists)]))
    blocks = [_block(table, each) for table, each in zip(tables, nodes, strict=True)]
    if suffix == ".msh":
        numbers = [np.asarray(table["numbers"], np.uint64).astype(np.int64) for table in tables]
        blocks = with_own_groups(Path(str(source)), blocks, numbers)
    findings = {key: result[key] for key in ("constants", "scale", "is_free_form")}
    return MeshArrays(
        np.reshape(result["points"], (-1, 3))[by_tag] * result["scale"],  # as saving the mesh would
        blocks,
        {group: name.strip() if is_foreign else name for group, name in result["names"].items()},
        is_numbered and bool(facets),
        periodic.reshape(-1, 2),
        findings | {"joints": np.concatenate(result["joints"]).reshape(-1, 3)},
    )


def _block(table: dict[str, Any], nodes: Array) -> Block:
    shape = SHAPES.get(table["name"].split()[0].lower())
    if shape is None:
        raise HDGPGDError(f"Gmsh's element {table['name']!r} is not supported. Mesh it without.")
    # Gmsh's reference cells are affine images of ours.
    reference = np.reshape(table["reference"], (-1, table["dim"]))
    affine = np.column_stack([reference, np.ones(len(reference))])
    to_ours = np.linalg.lstsq(affine[: len(VERTICES[shape])], VERTICES[shape])[0]
    reference = np.rint(affine @ to_ours * table["order"]) / table["order"]
    nodes = nodes.reshape(-1, len(reference))
    groups = dict.fromkeys(table["groups"], np.arange(len(nodes)))
    return Block(shape, table["order"], reference, nodes, groups, table["entity"])
