"""VTK's XML files, with Lagrange triangles and tetrahedra of any order."""

import base64
import itertools
from collections.abc import Iterable, Mapping
from html import escape
from typing import BinaryIO

import numpy as np

from dolfinx_hdgpgd.cells.simplex import in_space
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.summary import printable

_CELL_TYPES = {2: 69, 3: 71}
_NUMBER_TYPES = {"f": ("<f8", "Float64"), "i": ("<i8", "Int64"), "u": ("u1", "UInt8")}
_EDGES = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]
_FACES = [(0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)]
_START = '<?xml version="1.0" encoding="utf-8"?>\n<VTKFile byte_order="LittleEndian" version="1.0"'


def cell_nodes(dim: int, order: int) -> Array:
    """The reference coordinates of a Lagrange cell's nodes, in VTK's ordering."""
    return np.array(_lattice(dim, order))[:, 1:] / order


def _lattice(dim: int, order: int) -> list[Array]:
    """Barycentric indices: the vertices, the edges, the faces, then the same again inside."""
    unit = np.eye(dim + 1, dtype=int)
    if order <= 0:
        return [0 * unit[0]] if order == 0 else []
    nodes = list(order * unit)
    for (start, stop), step in itertools.product(_EDGES[: 3 * (dim - 1)], range(1, order)):
        nodes.append((order - step) * unit[start] + step * unit[stop])
    if dim == 3:
        inside = _lattice(2, order - 3)
        nodes += [(node + 1) @ unit[list(face)] for face in _FACES for node in inside]
    return nodes + [node + 1 for node in _lattice(dim, order - dim - 1)]


def start_grid(stream: BinaryIO, positions: Array, numbers: Mapping[str, float]) -> None:
    """Begin a `.vtu` file. Point data follow by `add_array`, and then `end_grid`.

    Args:
        stream: The open file.
        positions: (cells, nodes, dim), at `cell_nodes`.
        numbers: Values that belong to the grid as a whole.
    """
    cells, nodes, dim = positions.shape
    stream.write(f'{_START} type="UnstructuredGrid" header_type="UInt64">\n'.encode())
    stream.write(b"<UnstructuredGrid><FieldData>\n")
    for name, value in numbers.items():
        add_array(stream, name, np.array([value]))
    sizes = f'NumberOfPoints="{cells * nodes}" NumberOfCells="{cells}"'
    stream.write(f"</FieldData><Piece {sizes}><Points>\n".encode())
    add_array(stream, "points", in_space(positions.reshape(-1, dim)))
    stream.write(b"</Points><Cells>\n")
    add_array(stream, "connectivity", np.arange(cells * nodes))
    add_array(stream, "offsets", nodes * np.arange(1, cells + 1))
    add_array(stream, "types", np.full(cells, _CELL_TYPES[dim], np.uint8))
    stream.write(b"</Cells><PointData>\n")


def add_array(stream: BinaryIO, name: str, values: Array) -> None:
    """Write an array of (tuples,) or (tuples, components)."""
    stored, vtk_type = _NUMBER_TYPES[values.dtype.kind]
    data = values.astype(stored).tobytes()
    stream.write(
        f'<DataArray type="{vtk_type}" Name="{escape(printable(name))}" format="binary" '
        f'NumberOfTuples="{len(values)}" NumberOfComponents="{values[0].size}">'.encode()
    )
    stream.write(base64.b64encode(len(data).to_bytes(8, "little") + data))
    stream.write(b"</DataArray>\n")


def end_grid(stream: BinaryIO) -> None:
    """Finish a `.vtu` file."""
    stream.write(b"</PointData></Piece></UnstructuredGrid></VTKFile>\n")


def write_collection(stream: BinaryIO, times: Iterable[float], files: Iterable[str]) -> None:
    """Write a `.pvd` file, which ParaView plays as an animation."""
    stream.write(f'{_START} type="Collection"><Collection>\n'.encode())
    for time, file in zip(times, files, strict=True):
        stream.write(f'<DataSet timestep="{float(time)!r}" file="{escape(file)}"/>\n'.encode())
    stream.write(b"</Collection></VTKFile>\n")
