"""The XML of an XDMF file, and the numbers that it holds or points to."""

from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.formats.arrays import MOST_CELL_NODES
from dolfinx_hdgpgd.mesh.formats.faults import unsupported
from dolfinx_hdgpgd.mesh.formats.text import read_xml

_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_BYTE_ORDERS = {"big": ">", "little": "<", "native": "="}
_MOST_REFERENCES = 10
_INCLUDE = "{*}include"

REWRITE = "Write the mesh with DOLFINx or meshio, or save it from ParaView as .vtu."


class XdmfFile:
    """A parsed file.

    Attributes:
        path: Where it is.
        root: Its XML.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.root = read_xml(path, "an XDMF file")
        for parent in (self.root, *self.root.iter("Domain"), *self.root.iter("Grid")):
            kind = (parent.get("GridType") or parent.get("Type") or "Uniform").lower()
            if parent.tag != "Grid" or kind in ("collection", "tree"):
                for name in filter(None, (each.get("href") for each in parent.findall(_INCLUDE))):
                    raise unsupported(path, f"grids that are included from {name}", REWRITE)

    def child(self, parent: Element, tag: str) -> Element | None:
        """The child with this tag, or the element that it refers to."""
        found = parent.findall(tag)
        for include in parent.findall(_INCLUDE) if not found else []:
            xpath = include.get("xpointer", "").removeprefix("xpointer(").removesuffix(")")
            if xpath.endswith(f"/{tag}") and not include.get("href"):
                found += [each for each in [self._find(xpath)] if each is not None]
        return self._resolved(found[0]) if found else None

    def data(self, parent: Element) -> Array:
        """The numbers of an element's DataItem, or of several as columns."""
        items = [self._resolved(item) for item in parent.findall("DataItem")]
        if not items:
            raise HDGPGDError(f"{self.path} is damaged: a grid lacks its data.")
        try:
            columns = [self._numbers(item) for item in items]
            return columns[0] if len(items) == 1 else np.column_stack(columns)
        except (OSError, KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
            cure = (
                "Keep its .h5 file or .bin files beside it, whole and under the names that they "
                "were written with."
            )
            if items[0].get("Format", "XML").upper() == "XML":
                cure = "Give each DataItem as many numbers as its Dimensions say."
            raise HDGPGDError(f"The data of {self.path} cannot be read: {error}. {cure}") from None

    def _find(self, xpath: str) -> Element | None:
        try:
            return self.root.find("." + xpath.removeprefix("/Xdmf"))
        except (SyntaxError, TypeError, KeyError):
            return None

    def _resolved(self, element: Element) -> Element:
        for _ in range(_MOST_REFERENCES):
            reference = element.get("Reference")
            if reference is None:
                return element
            xpath = (element.text or "").strip() if reference == "XML" else reference
            target = self._find(xpath)
            if target is None:
                break
            element = target
        raise HDGPGDError(f"{self.path} is damaged: it refers to {xpath!r}, which it lacks.")

    def _numbers(self, item: Element) -> Array:
        text, form = (item.text or "").strip(), item.get("Format", "XML").upper()
        layout = item.get("ItemType") or item.get("Type") or "Uniform"
        if layout.lower() != "uniform" or form not in ("HDF", "XML", "BINARY"):
            what = f"a DataItem of the type {layout} in the format {form}"
            raise unsupported(self.path, what, REWRITE)
        if item.get("Compression", "Raw").lower() != "raw" or item.get("Major", "Row") != "Row":
            raise unsupported(self.path, "a DataItem with Compression or Major", REWRITE)
        if form == "HDF":
            name, _, dataset = text.rpartition(":")
            with open_hdf5(self.path.parent / name) as file:
                if file[dataset].size > 3 * MOST_CELL_NODES:
                    raise HDGPGDError(
                        f"The mesh in {self.path} is past the limit of size. Coarsen it."
                    )
                return np.asarray(file[dataset], float)
        shape = [int(size) for size in item.get("Dimensions", "-1").split()]
        if form == "XML":
            return np.array(text.split(), float).reshape(shape)
        kind = (item.get("NumberType") or item.get("DataType") or "Float").lower()
        size = "1" if kind.endswith("char") else item.get("Precision", "4")
        dtype = _BYTE_ORDERS[item.get("Endian", "Native").lower()] + _KINDS[kind] + size
        # meshio writes the path that it was given, which may be relative to another folder.
        binary = self.path.parent / Path(text).name
        binary = binary if binary.is_file() else self.path.parent / text
        values = np.memmap(binary, dtype, "r", int(item.get("Seek", "0")), tuple(shape))
        return np.array(values, float)


def open_hdf5(path: Path) -> h5py.File:
    """Open a file for reading, even if it cannot be locked."""
    try:
        return h5py.File(path, "r")
    except OSError:  # it is open in ParaView or a notebook, or the file system has no locks
        return h5py.File(path, "r", locking=False)
