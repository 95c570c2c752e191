"""Arrays and a manifest in an HDF5 file, with a checksum on all of it.

Datasets are contiguous and unfiltered. HDF5 is asked only where their bytes lie, so reading never
follows a link to another file or loads a plugin.
"""

import hashlib
import json
import math
import os
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.files import PathLike, as_path, replacing
from dolfinx_hdgpgd.core.parallel import Array

FORMAT = b"dolfinx_hdgpgd model"
VERSION = 3
_TYPES = {"f": "<f8", "i": "<i8", "u": "<i8"}
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _digest(data: Any) -> str:
    return hashlib.sha256(data).hexdigest()


class Writer:
    """Adds arrays to an open file, and notes their checksums."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file
        self.arrays: dict[str, dict[str, Any]] = {}

    def write(self, name: str, values: Array, row: int | None = None, rows: int = 0) -> None:
        """Write a whole array, or the next `row` of one with so many `rows`."""
        values = np.ascontiguousarray(values, _TYPES[values.dtype.kind])
        if not row:
            shape = values.shape if row is None else (rows, *values.shape)
            self._file.create_dataset(name, shape, values.dtype)
            self.arrays[name] = {"type": values.dtype.str, "shape": shape, "sha256": []}
        self._file[name][... if row is None else row] = values
        self.arrays[name]["sha256"].append(_digest(values))


@contextmanager
def writing(path: PathLike, manifest: dict[str, Any]) -> Iterator[Writer]:
    """Create an archive atomically."""
    # From this version of HDF5 on, the file's own structure has checksums too.
    with replacing(path) as stream, h5py.File(stream, "w", libver=("v110", "v110")) as file:
        writer = Writer(file)
        yield writer
        text = json.dumps(manifest | {"arrays": writer.arrays}, allow_nan=False).encode()
        file["manifest"] = np.frombuffer(text, np.uint8)
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["format_version"] = np.int64(VERSION)
        file.attrs["manifest_sha256"] = np.bytes_(_digest(text))


class Archive:
    """An archive whose manifest has been read. Arrays are read, and checked, on request."""

    def __init__(self, path: PathLike) -> None:
        self.path = as_path(path).absolute()
        self._descriptor: int | None = None
        try:
            if self.path.exists() and not self.path.is_file():
                raise HDGPGDError(f"{self.path} is not a file. Name one that Model.save wrote.")
            with open(self.path, "rb") as stream:
                if stream.read(len(_SIGNATURE)) != _SIGNATURE:
                    raise self._foreign()
                self._size = os.fstat(stream.fileno()).st_size
                # An open file outlives its replacement, except on Windows, where it prevents it.
                if os.name == "posix":
                    self._descriptor = os.dup(stream.fileno())
                    weakref.finalize(self, os.close, self._descriptor)
                with self.understood(), h5py.File(stream, "r") as file:
                    self.manifest = self._read_manifest(file)
                    self._offsets = {
                        name: self._offset(file, name, entry["shape"], 8)
                        for name, entry in self.manifest["arrays"].items()
                    }
        except OSError as error:
            raise self._unreadable(error) from error

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_descriptor": None}  # a copy opens the file by its path

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of an array."""
        return tuple(self.manifest["arrays"][name]["shape"])

    def read(self, name: str, row: int | None = None) -> Array:
        """A whole array, or one `row` of an array that was written row by row."""
        with self.understood():
            entry = self.manifest["arrays"][name]
            shape = self.shape(name)[row is not None :]
            size = 8 * math.prod(shape)
            data = self._bytes(self._offsets[name] + size * (row or 0), size)
            if _digest(data) != entry["sha256"][row or 0]:
                raise self.damaged(f"the checksum of {name} is wrong")
            dtype = {each: each for each in _TYPES.values()}[entry["type"]]
            return np.frombuffer(data, dtype).reshape(shape)

    def verify(self) -> None:
        """Check every array against its checksums."""
        with self.understood():
            for name, entry in self.manifest["arrays"].items():
                rows = len(entry["sha256"])
                for row in range(rows) if rows > 1 else [None]:
                    self.read(name, row)

    def damaged(self, cause: str) -> HDGPGDError:
        """The error for a file that is not as it was written."""
        return HDGPGDError(
            f"{self.path} is damaged, or has changed since it was loaded: {cause}. "
            "Load a good copy, or save the model again."
        )

    @contextmanager
    def understood(self) -> Iterator[None]:
        """Report as damage whatever goes wrong in making sense of the file."""
        try:
            yield
        except (HDGPGDError, MemoryError):
            raise
        except Exception as error:
            raise self.damaged(f"{type(error).__name__}: {error}") from error

    def _read_manifest(self, file: h5py.File) -> dict[str, Any]:
        if not np.array_equal(file.attrs.get("format"), FORMAT):
            raise self._foreign()
        version = int(file.attrs["format_version"])
        if version > VERSION:
            raise HDGPGDError(
                f"{self.path} has format version {version}, which is newer than this "
                f"dolfinx_hdgpgd reads ({VERSION}). Upgrade the package."
            )
        if version < 1:
            raise self.damaged(f"there is no format version {version}")
        shape = self._dataset(file, "manifest").shape
        text = self._bytes(self._offset(file, "manifest", shape, 1), shape[0])
        if _digest(text).encode() != file.attrs["manifest_sha256"]:
            raise self.damaged("the checksum of the manifest is wrong")
        return json.loads(text)

    def _dataset(self, file: h5py.File, name: str) -> h5py.Dataset:
        item = file
        for part in name.split("/"):
            if not isinstance(item.get(part, getlink=True), h5py.HardLink):
                raise self.damaged(f"{name} is missing, or is a link")
            item = item[part]
        layout = item.id.get_create_plist()
        if layout.get_layout() != h5py.h5d.CONTIGUOUS or layout.get_external_count():
            raise self.damaged(f"{name} is chunked, compressed or stored in another file")
        return item

    def _offset(self, file: h5py.File, name: str, shape: Any, item_size: int) -> int:
        dataset = self._dataset(file, name)
        offset, size = dataset.id.get_offset() or 0, item_size * math.prod(shape)
        if dataset.shape != tuple(shape) or offset + size > self._size:
            raise self.damaged(f"{name} has the wrong size")
        return offset

    def _bytes(self, offset: int, size: int) -> bytes:
        try:
            if self._descriptor is None:
                with open(self.path, "rb") as stream:
                    stream.seek(offset)
                    return stream.read(size)
            # Positioned reads are safe among threads and forks, but may return less than asked.
            data = b""
            while more := os.pread(self._descriptor, size - len(data), offset + len(data)):
                data += more
            return data
        except OSError as error:
            raise self._unreadable(error) from error

    def _foreign(self) -> HDGPGDError:
        return HDGPGDError(
            f"{self.path} is not a dolfinx_hdgpgd model, or its start is damaged. "
            "Name a file that Model.save wrote."
        )

    def _unreadable(self, error: OSError) -> HDGPGDError:
        return HDGPGDError(f"Cannot read {self.path}: {error.strerror or error}. Check the path.")
