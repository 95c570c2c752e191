"""The $ElementData of an MSH file, in which meshio and others put tags that Gmsh takes for data."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import distinct_rows
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.formats.arrays import MOST_REGIONS, Block, are_tags, rows_of
from dolfinx_hdgpgd.mesh.formats.faults import warn_of_unused_tags
from dolfinx_hdgpgd.mesh.formats.text import decode


def mention_element_data(path: Path, blocks: list[Block], numbers: list[Array]) -> None:
    """Warn of tags that tell apart elements, with these `numbers`, that the groups do not."""
    if not (arrays := list(_scalar_arrays(path))):
        return
    groups = []
    for block in blocks:
        groups.append(np.tile([block.dim, -1], (len(block.nodes), 1)))
        for tag, rows in block.groups.items():
            groups[-1][rows, 1] = tag
    known, labels, unused = np.concatenate(numbers), np.concatenate(groups), []
    for name, elements, values in arrays:
        is_known = np.isin(elements, known)
        if is_known.any() and are_tags(values) and len(np.unique(values)) <= MOST_REGIONS:
            own = labels[rows_of(known, elements[is_known])]
            finer = np.column_stack([own, values[is_known]])
            if len(distinct_rows(finer)[0]) > len(distinct_rows(own)[0]):
                unused.append(name)
    if unused:
        cure = "move them from $ElementData to physical groups, or save the mesh as XDMF or VTU."
        warn_of_unused_tags(path, unused, cure)


def _scalar_arrays(path: Path) -> Iterator[tuple[str, Array, Array]]:
    """The name, the elements and the values of each array with one value for each element."""
    data = path.read_bytes()
    is_binary = re.search(r"\$MeshFormat\s+[\d.]+\s+1", decode(data[:4096])) is not None
    data = data if is_binary else decode(data).encode(errors="replace")
    for section in re.split(rb"\$ElementData\s", data)[1:]:
        body = section.partition(b"$EndElementData")[0].lstrip()
        try:
            header = []
            for _ in ("strings", "reals", "integers"):
                count, body = body.split(b"\n", 1)
                *lines, body = body.split(b"\n", int(count))
                header.append(lines)
            components, size = map(int, header[2][1:3])
            if components == 1 and is_binary:
                table = np.frombuffer(body, [("element", "i4"), ("value", "f8")], size)
                elements, values = table["element"], table["value"]
            elif components == 1:
                elements, values = np.array(body.split(), float).reshape(size, 2).T
            else:
                continue
        except ValueError:  # Gmsh has read the mesh, and this is no part of it
            continue
        yield b"".join(header[0][:1]).decode(errors="replace").strip().strip('"'), elements, values
