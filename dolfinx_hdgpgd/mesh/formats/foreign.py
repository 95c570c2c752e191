"""What Gmsh would leave out of a MED or a UNV file without raising an error."""

import re
from pathlib import Path

import h5py

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.mesh.formats.faults import SAVE_AS_MSH, unsupported
from dolfinx_hdgpgd.mesh.formats.text import decode
from dolfinx_hdgpgd.mesh.formats.xdmf_data import open_hdf5

# The types of element that Gmsh reads, and balls, which are no part of a mesh.
_KNOWN = {"PO1", "SE2", "SE3", "TR3", "TR6", "QU4", "QU8", "QU9", "TE4", "T10", "PY5", "P13"}
_KNOWN |= {"PE6", "P15", "P18", "HE8", "H20", "H27", "MED_BALL"}
_OTHER_TYPES = {"POG": " (polygon)", "PO2": " (polygon)", "POE": " (polyhedron)"}
# The number of nodes that Gmsh reads for each type of element.
_LINES = dict.fromkeys((11, 21, 22, 31), 2) | dict.fromkeys((23, 24, 32), 3)
_SURFACES = {
    **dict.fromkeys((41, 51, 61, 74, 81, 91), 3),
    **dict.fromkeys((42, 52, 62, 72, 82, 92), 6),
    **dict.fromkeys((44, 54, 64, 71, 84, 94), 4),
    **dict.fromkeys((45, 55, 65, 75, 85, 95), 8),
}
_SOLIDS = {111: 4, 118: 10, 104: 8, 115: 8, 105: 20, 116: 20, 101: 6, 112: 6, 102: 15, 113: 15}
_WITHOUT_EXTENT = range(121, 162)  # rigid links, springs, dampers, gaps and masses
_ELEMENTS = "2412"
# Salome's quadratic edge: the header of a beam of the type 22, its orientation and three nodes.
_SALOME_EDGE = re.compile(r"(?m)^( *\d+ +)22(?=(?: +\d+){3} +3 *(?:\n(?: *\d+\b){3} *){2}$)")


def check_med(path: Path) -> None:
    """Refuse a file of several meshes, or with elements that Gmsh would drop."""
    try:
        with open_hdf5(path) as file:
            meshes = dict(file["ENS_MAA"])
            steps = (step for mesh in meshes.values() for step in mesh.values())
            tables = (step.get("MAI", ()) for step in steps if isinstance(step, h5py.Group))
            kinds = {kind for table in tables for kind in table}
    except (OSError, KeyError, RuntimeError):  # Gmsh says what is wrong with it
        return
    if len(meshes) > 1:
        what = f"more than one mesh ({', '.join(meshes)})"
        raise unsupported(path, what, "Save the fluid's mesh by itself.")
    for kind in sorted(kinds - _KNOWN):
        what = f"elements of the type {kind}{_OTHER_TYPES.get(kind, '')}"
        raise unsupported(path, what, "Mesh it with triangles or tetrahedra of order 1 or 2.")


def checked_unv(path: Path, data: bytes) -> bytes:
    """The file as Gmsh is to see it, refused if cut off or if Gmsh would drop or flatten cells."""
    text = _SALOME_EDGE.sub(r"\g<1>24", decode(data))  # of which Gmsh would take only half
    parts = re.split(r"(?m)^ {4}-1[ \t]*$", text)
    if len(parts) > 1 and parts[-1].strip():
        raise HDGPGDError(f"{path} is cut off: its last dataset never ends. Copy it again.")
    kinds = set()
    for words in (part.split() for part in parts if part.split(None, 1)[:1] == [_ELEMENTS]):
        start = 1
        while start < len(words):
            header = words[start : start + 6]
            if len(header) < 6 or not (header[1] + header[5]).isdecimal():
                raise HDGPGDError(f"{path} is damaged at element {header[0]}. Save it again.")
            kind, size = int(header[1]), int(header[5])
            kinds.add((kind, size))
            start += 6 + 3 * (kind in _LINES) + size
    has_solids = any(kind in _SOLIDS for kind, _ in kinds)
    for kind, size in sorted(kinds):
        is_harmless = kind in _WITHOUT_EXTENT or (kind in _LINES and has_solids)
        is_guessed = kind == 0 and size in (2, 3, 4)
        if (_LINES | _SURFACES | _SOLIDS).get(kind) != size and not is_harmless and not is_guessed:
            raise unsupported(path, f"elements of the type {kind} with {size} nodes", SAVE_AS_MSH)
    return text.encode(errors="replace") + b"\n"
