"""What Gmsh would leave out of a MED file without raising an error."""

from pathlib import Path

import h5py

from dolfinx_hdgpgd.mesh.formats.faults import unsupported
from dolfinx_hdgpgd.mesh.formats.xdmf_data import open_hdf5

# The types of element that Gmsh reads, and balls, which are no part of a mesh.
_KNOWN = {"PO1", "SE2", "SE3", "TR3", "TR6", "QU4", "QU8", "QU9", "TE4", "T10", "PY5", "P13"}
_KNOWN |= {"PE6", "P15", "P18", "HE8", "H20", "H27", "MED_BALL"}
_OTHER_TYPES = {"POG": " (polygon)", "PO2": " (polygon)", "POE": " (polyhedron)"}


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
