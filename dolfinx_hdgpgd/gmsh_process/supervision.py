"""Stand-ins for those of Gmsh's functions that a user's Python code must not call as they are."""

import contextlib
import functools
import hashlib
import inspect
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gmsh

_SIZE_FACTORS = ("Mesh.MeshSizeFactor", "Mesh.CharacteristicLengthFactor")
_MESHING = ("refine", "recombine", "optimize", "partition")
_STRUCTURES = re.compile("set_?(transfinite|recombine)", re.IGNORECASE)
_EXTRUSIONS = ("extrude", "revolve", "twist")
# Threads make the mesh differ from run to run, and a fork waits for ever for those of its parent.
_KEPT_OPTIONS = re.compile(r"General\.Terminal|Geometry\.OCCParallel|.*NumThreads.*")


type _StandIns = dict[tuple[Any, str], Callable[..., Any]]


class _Built(BaseException):
    """Ends code that has come to hand its mesh on."""


class Supervisor:
    """Keeps code from ending Gmsh's session, opening a window or saving meshes. It serves once.

    Args:
        size_factor: The caller's factor on the cell sizes.
        meshing: Whether to obey the code's own calls to mesh.
        unstructured: Whether to skip its requests for structured meshes.
        is_program: Whether the code is a whole program, which ends where it has a mesh to show.

    Attributes:
        order: The order that the code has asked for, if any.
        group_names: The names that it has given, by dimension and tag.
        merged: A digest of each mesh file that it has merged.
    """

    def __init__(
        self, size_factor: float, meshing: bool, unstructured: bool, is_program: bool
    ) -> None:
        self._size_factor, self._meshing = size_factor, meshing
        self._unstructured, self._is_program = unstructured, is_program
        self.order: int | None = None
        self.group_names: dict[tuple[int, int], str] = {}
        self.merged: list[str] = []
        self._written: dict[str, str] = {}
        self._unwritten: set[str] = set()
        self._has_meshed = self._is_closed = False
        self._originals = contextlib.ExitStack()

    def run(self, code: Callable[[], None]) -> None:
        """Run `code` with the stand-ins in place."""
        with self._originals, contextlib.suppress(_Built):
            self._folder = self._originals.enter_context(tempfile.TemporaryDirectory())
            self._originals.enter_context(installed(self._stand_ins()))
            self._stop_at_dolfinx()
            try:
                code()
            except SystemExit as end:
                if end.code or not self._is_program:
                    raise
            except Exception:
                # A program may look at the mesh that was skipped. Its outline is checked anyway.
                if self._meshing or not (self._is_program and self._has_meshed):
                    raise

    def _stop_at_dolfinx(self) -> None:
        """A fork must not go on into MPI, nor a program into its own solver."""
        if reader := sys.modules.get("dolfinx.io.gmsh"):
            first_steps = ("extract_geometry", "extract_topology_and_markers")
            self._originals.enter_context(installed({(reader, x): _stop for x in first_steps}))

    def _path(self, name: str) -> str:
        return self._written.get(os.path.abspath(name), name)

    def _read(self, read: Callable[..., Any], fileName: str, *more: Any, **keywords: Any) -> Any:
        if os.path.abspath(fileName) in self._unwritten:  # any such file is of an earlier run
            raise RuntimeError(
                f"it reads {fileName} back, but of Gmsh's files only BREP and STEP are written "
                "here. Use one of those, or end the code before that line."
            )
        result = read(self._path(fileName), *more, **keywords)
        if str(fileName).lower().endswith((".stl", ".msh")) and os.path.isfile(fileName):
            self.merged.append(hashlib.sha256(Path(fileName).read_bytes()).hexdigest())
        return result

    def _stand_ins(self) -> _StandIns:
        model, mesh, geo = gmsh.model, gmsh.model.mesh, gmsh.model.geo
        set_number, set_order, write = gmsh.option.setNumber, mesh.setOrder, gmsh.write
        add_group, set_name, generate = model.addPhysicalGroup, model.setPhysicalName, mesh.generate

        def set_option(name: str, value: float) -> None:
            if name == "Mesh.ElementOrder":
                self.order = int(value)
            if not _KEPT_OPTIONS.fullmatch(name):
                set_number(name, value * self._size_factor if name in _SIZE_FACTORS else value)

        def note_mesh(dim: int = 3) -> None:
            self._has_meshed = dim >= model.getDimension() >= 2
            self._stop_at_dolfinx()  # which the code may have imported by now
            if self._meshing:
                generate(dim)

        def note_order(order: int) -> None:
            self.order = int(order)
            if self._meshing:
                set_order(order)

        def note_group(dim: int, tags: Any, tag: int = -1, name: str = "") -> int:
            tag = add_group(dim, tags, tag, name)
            self.group_names[dim, tag] = name
            return tag

        def note_name(dim: int, tag: int, name: str) -> None:
            self.group_names[dim, tag] = name
            set_name(dim, tag, name)

        def initialize(*_: Any, **__: Any) -> None:
            if self._is_closed:
                gmsh.clear()
                self.order, self.group_names = None, {}
                self._has_meshed = self._is_closed = False

        def finalize() -> None:
            may_be_a_part = self._written and not self._has_meshed  # for a later session to import
            if self._is_program and model.getDimension() >= 2 and not may_be_a_part:
                raise _Built
            self._is_closed = True

        def write_cad(fileName: str) -> None:
            if str(fileName).lower().endswith((".brep", ".step", ".stp")):
                if self._is_program:  # whose own file is not to be left in some other shape
                    name = f"{len(self._written)}-{Path(fileName).name}"
                    self._written[os.path.abspath(fileName)] = os.path.join(self._folder, name)
                write(self._path(fileName))  # the code may import it again
            elif self._is_program and self._has_meshed and "geo_unrolled" not in str(fileName):
                raise _Built
            else:
                self._unwritten.add(os.path.abspath(fileName))

        stand_ins: _StandIns = {
            **{(mesh, name): _skip for name in _MESHING if not self._meshing},
            **{(gmsh.fltk, name): _skip for name in ("initialize", "run", "wait", "finalize")},
            (gmsh, "initialize"): initialize,
            (gmsh, "finalize"): finalize,
            (gmsh, "write"): write_cad,
            (gmsh.option, "setNumber"): set_option,
            (mesh, "generate"): note_mesh,
            (mesh, "setOrder"): note_order,
            (model, "addPhysicalGroup"): note_group,
            (model, "setPhysicalName"): note_name,
        }
        for owner, name in [(gmsh, "merge"), (gmsh, "open"), (model.occ, "importShapes")]:
            stand_ins[owner, name] = functools.partial(self._read, getattr(owner, name))
        if self._unstructured:  # Gmsh cannot take these settings back from its built-in kernel
            stand_ins |= {
                (geo.mesh, name): _skip for name in vars(geo.mesh) if _STRUCTURES.match(name)
            }
            stand_ins |= {(geo, name): _without_layers(getattr(geo, name)) for name in _EXTRUSIONS}
        return stand_ins


def installed(stand_ins: _StandIns) -> contextlib.ExitStack:
    """A context in which the stand-ins replace these functions, also under their other names."""
    originals = contextlib.ExitStack()
    for (owner, name), stand_in in stand_ins.items():
        original, replacement = vars(owner)[name], staticmethod(stand_in)
        for alias in [alias for alias, each in vars(owner).items() if each is original]:
            originals.callback(setattr, owner, alias, original)
            setattr(owner, alias, replacement)
    return originals


def _skip(*_: Any, **__: Any) -> None:
    pass


def _stop(*_: Any, **__: Any) -> None:
    raise _Built


def _without_layers(extrude: Callable[..., Any]) -> Callable[..., Any]:
    def extrude_geometry(*arguments: Any, **keywords: Any) -> Any:
        given = inspect.signature(extrude).bind(*arguments, **keywords).arguments
        return extrude(**(given | {"numElements": [], "heights": [], "recombine": False}))

    return extrude_geometry
