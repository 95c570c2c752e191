"""The physical groups of an MSH 2 file, element by element.

Gmsh gives each entity the groups of all its elements. Other programs often write one entity for
the whole mesh, and every group would then cover all of it.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.formats.arrays import Block, rows_of, tagged_rows
from dolfinx_hdgpgd.mesh.formats.text import decode

# The number of nodes of Gmsh's types of element from 1 on, as far as other programs write them.
_NODES = (2, 3, 4, 4, 8, 6, 5, 3, 6, 9, 10, 27, 18, 14, 1, 8, 20, 15, 13)
_MOST_RUNS = 1000


def with_own_groups(path: Path, blocks: list[Block], numbers: list[Array]) -> list[Block]:
    """The blocks, whose elements have these `numbers`, with the groups that the file gives each."""
    table, wanted = _element_groups(path), np.concatenate(numbers)
    if table is None or len(np.unique(table[:, 0])) < len(table):
        return blocks
    if not np.isin(wanted, table[:, 0]).all() or len(np.unique(wanted)) < len(wanted):
        return blocks  # Gmsh has renumbered some
    groups = table[rows_of(table[:, 0], wanted), 1]
    parts = np.split(np.where(groups > 0, groups, -1), np.cumsum([*map(len, numbers)])[:-1])
    return [
        replace(block, groups=tagged_rows(own)) if (own > 0).any() else block
        for block, own in zip(blocks, parts, strict=True)
    ]


def _element_groups(path: Path) -> Array | None:
    """Each element's number and group, as (elements, 2). None for another version."""
    with path.open("rb") as file:
        version = re.search(r"\$MeshFormat\s+2[\d.]*\s+(\d)", decode(file.read(4096)))
    if version is None:
        return None
    if version[1] == "1":
        return _binary_groups(path.read_bytes())
    text = decode(path.read_bytes()).partition("$Elements")[2].partition("$EndElements")[0]
    rows = re.findall(r"(?m)^[ \t]*(\d+)[ \t]+\d+[ \t]+(\d+)[ \t]+-?(\d+)", text)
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
