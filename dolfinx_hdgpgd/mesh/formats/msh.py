"""What Gmsh would misread in an MSH file, or would leave out of it without a word."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import distinct_rows
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.formats.arrays import Block, are_regions, rows_of, tagged_rows
from dolfinx_hdgpgd.mesh.formats.faults import warn_of_unused_tags
from dolfinx_hdgpgd.mesh.formats.text import check_utf8, decode

# The number of nodes of Gmsh's types of element from 1 on, as far as other programs write them.
_NODES = (2, 3, 4, 4, 8, 6, 5, 3, 6, 9, 10, 27, 18, 14, 1, 8, 20, 15, 13)
_MOST_RUNS = 1000


def checked_msh(path: Path, data: bytes) -> bytes:
    """The file as Gmsh is to see it, refused unless it is a whole mesh and no script."""
    data = _plain(data)
    if not _is_binary(data) and b"$PhysicalNames" in data:
        check_utf8(data[: data.find(b"$EndPhysicalNames")], path, 1)
    header = re.match(rb"\s*(?:\$Comments.*?\$EndComments\s*)?(?=\$MeshFormat)", data, re.DOTALL)
    if not header:
        raise HDGPGDError(
            f"{path} is not a Gmsh mesh: it does not begin with $MeshFormat. Save it from Gmsh "
            "as MSH 4.1 or 2.2. If it is a script, name it .geo."
        )
    if b"$EndElements" not in data or not re.search(rb"\$End\w+\s*$", data[-4096:]):
        raise HDGPGDError(
            f"{path} is cut off, or holds no elements. Copy it again, or mesh and save it anew."
        )
    return data[header.end() :] + b"\n"


def physical_names(data: bytes) -> dict[tuple[int, int], str]:
    """The name of each group, by its dimension and number. Gmsh forgets a repeated one."""
    names = data[: max(data.find(b"$EndPhysicalNames"), 0)]
    rows = re.findall(rb'(?m)^\s*(\d)\s+(\d+)\s+"(.*)"', names)
    return {(int(dim), int(group)): name.decode(errors="replace") for dim, group, name in rows}


def with_own_groups(path: Path, blocks: list[Block], numbers: list[Array]) -> list[Block]:
    """The blocks, whose elements have these `numbers`, with the groups that the file gives each.

    In MSH 2, Gmsh gives each entity the groups of all its elements. Other programs often write one
    entity for the whole mesh, and every group would then cover all of it.
    """
    data, wanted = _plain(path.read_bytes()), np.concatenate(numbers)
    table = _element_groups(data) if re.search(rb"\$MeshFormat\s+2", data[:4096]) else None
    if table is not None and _keeps_numbers(table[:, 0], wanted):
        groups = table[rows_of(table[:, 0], wanted), 1]
        parts = np.split(np.where(groups > 0, groups, -1), np.cumsum([*map(len, numbers)])[:-1])
        blocks = [
            replace(block, groups=tagged_rows(own)) if (own > 0).any() else block
            for block, own in zip(blocks, parts, strict=True)
        ]
    if b"$ElementData" in data:
        _mention_element_data(path, data, blocks, wanted)
    return blocks


def _keeps_numbers(listed: Array, read: Array) -> bool:
    """Whether Gmsh has `read` the elements under the distinct numbers that the file has."""
    return len(np.unique(listed)) == len(listed) and len(np.intersect1d(listed, read)) == len(read)


def _is_binary(data: bytes) -> bool:
    return bool(re.search(rb"\$MeshFormat\s+[\d.]+\s+1\s", data[:4096]))


def _plain(data: bytes) -> bytes:
    return data if _is_binary(data) else decode(data).encode(errors="surrogateescape")


def _element_groups(data: bytes) -> Array | None:
    """Each element's number and group in MSH 2, as (elements, 2)."""
    if _is_binary(data):
        return _binary_groups(data)
    text = data.partition(b"$Elements")[2].partition(b"$EndElements")[0]
    rows = re.findall(rb"(?m)^[ \t]*(\d+)[ \t]+\d+[ \t]+(\d+)[ \t]+-?(\d+)", text)
    numbers, counts, groups = np.array(rows, np.int64).reshape(-1, 3).T
    return np.column_stack([numbers, groups * (counts > 0)])


def _binary_groups(data: bytes) -> Array | None:
    """None if it is Gmsh's own, with a header for every element, or has other types of element."""
    start = data.index(b"\n", data.index(b"$Elements\n") + 10) + 1
    count = (data.rindex(b"$EndElements") - start) // 4
    words = np.frombuffer(data, np.int32, count, start)
    tables: list[Array] = []
    while len(words):
        kind, elements, tags = words[:3].tolist()
        if not 0 < kind <= len(_NODES) or not tags or len(tables) > _MOST_RUNS:
            return None
        end = 3 + elements * (1 + tags + _NODES[kind - 1])
        tables.append(words[3:end].reshape(elements, -1)[:, :2])
        words = words[end:]
    return np.abs(np.concatenate(tables)).astype(np.int64)


def _mention_element_data(path: Path, data: bytes, blocks: list[Block], known: Array) -> None:
    """Warn of tags in $ElementData, as meshio writes them, that say more than the groups do."""
    groups = []
    for block in blocks:
        groups.append(np.tile([block.dim, -1], (len(block.nodes), 1)))
        for tag, rows in block.groups.items():
            groups[-1][rows, 1] = tag
    labels, unused = np.concatenate(groups), []
    for name, elements, values in _scalar_arrays(data):
        is_known = np.isin(elements, known)
        if is_known.any() and are_regions(values):
            own = labels[rows_of(known, elements[is_known])]
            finer = np.column_stack([own, values[is_known]])
            if len(distinct_rows(finer)[0]) > len(distinct_rows(own)[0]):
                unused.append(name)
    if unused:
        cure = "move them from $ElementData to physical groups, or save the mesh as XDMF or VTU."
        warn_of_unused_tags(path, unused, cure)


def _scalar_arrays(data: bytes) -> Iterator[tuple[str, Array, Array]]:
    """The name, the elements and the values of each array with one value for each element."""
    for section in re.split(rb"\$ElementData\s", data)[1:]:
        body = section.partition(b"$EndElementData")[0].lstrip()
        try:
            header = []
            for _ in ("strings", "reals", "integers"):
                count, body = body.split(b"\n", 1)
                *lines, body = body.split(b"\n", int(count))
                header.append(lines)
            components, size = map(int, header[2][1:3])
            if components == 1 and _is_binary(data):
                table = np.frombuffer(body, [("element", "i4"), ("value", "f8")], size)
                elements, values = table["element"], table["value"]
            elif components == 1:
                elements, values = np.array(body.split(), float).reshape(size, 2).T
            else:
                continue
        except ValueError:  # Gmsh has read the mesh, and this is no part of it
            continue
        yield b"".join(header[0][:1]).decode(errors="replace").strip().strip('"'), elements, values
