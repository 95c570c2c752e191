"""Building a script's or a function's geometry, in Gmsh's process."""

import contextlib
import inspect
import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import gmsh

DEFAULT_ORDER = 3
# Gmsh's types of the curves and surfaces that can hide no tip or bump between a facet's nodes.
PLAIN_KINDS = {"Line", "Circle", "Plane", "Cylinder", "Cone", "Sphere", "Torus"}
_SIZE_FACTORS = ("Mesh.MeshSizeFactor", "Mesh.CharacteristicLengthFactor")
_MESHING = ("generate", "refine", "recombine", "optimize", "setOrder", "partition")
_STRUCTURES = re.compile("set_?(transfinite|recombine)", re.IGNORECASE)
_EXTRUSIONS = ("extrude", "revolve", "twist")


class Refusal(Exception):
    """A fault of the input, as the rest of a sentence that begins with its name."""


class _Built(BaseException):
    """Ends a function that has come to hand its model to DOLFINx."""


class Geometry:
    """The source of a `GmshSession`.

    Attributes:
        origin: The path of the checked copy, or the function.
        size_factor: The caller's factor on the cell sizes.
        constants: The value of each declared constant, as of the last `open`.
        order: The order that the source asks for, or else the default, as of the last `open`.
        allows_prisms: Whether to ignore an error that Gmsh has for prisms of order 3 and above.
            It concerns a table that meshing does not use, but it would end the process.
    """

    def __init__(
        self,
        origin: str | Callable[..., Any],
        defaults: dict[str, Any],
        overrides: dict[str, float],
        size_factor: float,
        unstructured: bool,
        group_names: dict[tuple[int, int], str],
    ) -> None:
        self.origin = origin
        self.size_factor = size_factor
        self.constants: dict[str, float] = {}
        self.order = DEFAULT_ORDER
        self.allows_prisms = False
        self._defaults = defaults
        self._overrides = overrides
        self._unstructured = unstructured
        self._group_names = group_names

    def open(
        self,
        constants: Mapping[str, float] | None = None,
        *,
        size_factor: float | None = None,
        meshing: bool = False,
    ) -> int:
        """Start Gmsh afresh and build the geometry. Returns its dimension.

        Args:
            constants: Values that replace, or add to, those that the mesh was read with.
            size_factor: Replaces the one that the mesh was read with.
            meshing: Whether to obey the source's own commands to mesh.
        """
        values = self._overrides | {name: float(x) for name, x in (constants or {}).items()}
        size_factor = size_factor or self.size_factor
        if gmsh.isInitialized():
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.logger.stop()
            gmsh.onelab.clear()  # which would outlive the session, with the last constants
            gmsh.finalize()
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeFactor", size_factor)
        if self.allows_prisms:
            gmsh.option.setNumber("General.AbortOnError", 0)
        gmsh.logger.start()
        if isinstance(self.origin, str):
            self._merge(self.origin, values, size_factor, meshing)
        else:
            self._call(self.origin, values, size_factor, meshing)
        _use_one_thread()
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 0)
        return gmsh.model.getDimension()

    def group_names(self) -> dict[tuple[int, int], str]:
        """The name of each physical group, by dimension and tag. Gmsh forgets a repeated one."""
        groups = [(int(dim), int(tag)) for dim, tag in gmsh.model.getPhysicalGroups()]
        known = {group: gmsh.model.getPhysicalName(*group) for group in groups}
        return self._group_names | {group: name for group, name in known.items() if name}

    def _merge(self, path: str, values: dict[str, float], factor: float, meshing: bool) -> None:
        """Run a checked copy, which `GmshInput` has made to look these settings up."""
        gmsh.option.setNumber("Mesh.ElementOrder", DEFAULT_ORDER)
        gmsh.onelab.setNumber("size_factor", [factor])
        gmsh.onelab.setNumber("meshing", [float(meshing)])
        for name, value in values.items():
            gmsh.parser.setNumber(name, [value])
            gmsh.onelab.setNumber(f"given/{name}", [value])
        gmsh.merge(path)
        raise_logged_error()
        self.constants = {}
        for name in {**self._defaults, **values}:
            found = [*gmsh.parser.getNumber(f"declared__{name}")] or [*gmsh.parser.getNumber(name)]
            if name in values and found != [values[name]]:
                raise Refusal(f"overwrites {name!r}. Declare it as DefineConstant[ {name} = ... ];")
            if len(found) == 1:
                self.constants[name] = float(found[0])
        self.order = int(gmsh.option.getNumber("Mesh.ElementOrder"))

    def _call(
        self, function: Callable[..., Any], values: dict[str, float], factor: float, meshing: bool
    ) -> None:
        # A count must stay an integer, for `range` and for Gmsh.
        arguments = {
            name: int(x) if isinstance(self._defaults.get(name), int) and x.is_integer() else x
            for name, x in values.items()
        }
        self.order = DEFAULT_ORDER
        self._group_names = {}
        _use_one_thread()
        try:
            with self._supervising(factor, meshing), contextlib.suppress(_Built):
                function(**arguments)
        except (Exception, SystemExit) as error:
            raise Refusal(f"raised {type(error).__name__}{_place(error)}: {error}") from None
        finally:
            sys.stdout.flush()
        if not gmsh.isInitialized():
            raise Refusal("closes Gmsh. Remove its call of finalize.")
        gmsh.logger.stop()  # to forget the errors that the function has dealt with
        gmsh.logger.start()
        if gmsh.model.getDimension() < 2:  # to synchronise again would reset the mesh's settings
            gmsh.model.occ.synchronize()
            gmsh.model.geo.synchronize()
        self.constants = {name: float(x) for name, x in (self._defaults | values).items()}

    @contextlib.contextmanager
    def _supervising(self, size_factor: float, meshing: bool) -> Iterator[None]:
        """Keep a function from ending the session, opening a window or saving meshes."""
        set_number, set_order, write = gmsh.option.setNumber, gmsh.model.mesh.setOrder, gmsh.write
        add_group, set_name = gmsh.model.addPhysicalGroup, gmsh.model.setPhysicalName

        def skip(*_: Any, **__: Any) -> None:
            pass

        def stop(*_: Any, **__: Any) -> None:
            raise _Built

        def set_option(name: str, value: float) -> None:
            if name == "Mesh.ElementOrder":
                self.order = int(value)
            if name != "General.Terminal" and "NumThreads" not in name:
                set_number(name, value * size_factor if name in _SIZE_FACTORS else value)

        def note_order(order: int) -> None:
            self.order = int(order)
            if meshing:
                set_order(order)

        def note_group(dim: int, tags: Any, tag: int = -1, name: str = "") -> int:
            tag = add_group(dim, tags, tag, name)
            self._group_names[dim, tag] = name
            return tag

        def note_name(dim: int, tag: int, name: str) -> None:
            self._group_names[dim, tag] = name
            set_name(dim, tag, name)

        def write_cad(fileName: str) -> None:  # the function may import it again
            if fileName.lower().endswith((".brep", ".step", ".stp")):
                write(fileName)

        stand_ins: dict[tuple[Any, str], Callable[..., Any]] = {
            **{(gmsh.model.mesh, name): skip for name in _MESHING if not meshing},
            **{(gmsh.fltk, name): skip for name in ("initialize", "run", "finalize")},
            **{(gmsh, name): skip for name in ("initialize", "finalize")},
            (gmsh, "write"): write_cad,
            (gmsh.option, "setNumber"): set_option,
            (gmsh.option, "set_number"): set_option,
            (gmsh.model.mesh, "setOrder"): note_order,
            (gmsh.model.mesh, "set_order"): note_order,
            (gmsh.model, "addPhysicalGroup"): note_group,
            (gmsh.model, "add_physical_group"): note_group,
            (gmsh.model, "setPhysicalName"): note_name,
            (gmsh.model, "set_physical_name"): note_name,
        }
        if reader := sys.modules.get("dolfinx.io.gmsh"):  # which a fork must not take into MPI
            first_steps = ("extract_geometry", "extract_topology_and_markers")
            stand_ins |= {(reader, name): stop for name in first_steps}
        if self._unstructured:  # Gmsh cannot take these settings back from its built-in kernel
            geo = gmsh.model.geo
            stand_ins |= {
                (geo.mesh, name): skip for name in vars(geo.mesh) if _STRUCTURES.match(name)
            }
            stand_ins |= {(geo, name): _without_layers(getattr(geo, name)) for name in _EXTRUSIONS}
        with contextlib.ExitStack() as restore:
            for (owner, name), stand_in in stand_ins.items():
                restore.callback(setattr, owner, name, vars(owner)[name])
                setattr(owner, name, staticmethod(stand_in))
            yield


def raise_logged_error() -> None:
    """Raise the first error that Gmsh has only logged."""
    for line in gmsh.logger.get():
        if line.startswith("Error") and "FaceClosureFull" not in line:
            raise RuntimeError(line.partition(": ")[2])


def _without_layers(extrude: Callable[..., Any]) -> Callable[..., Any]:
    def extrude_geometry(*arguments: Any, **keywords: Any) -> Any:
        given = inspect.signature(extrude).bind(*arguments, **keywords).arguments
        return extrude(**(given | {"numElements": [], "heights": [], "recombine": False}))

    return extrude_geometry


def _use_one_thread() -> None:
    """Threads would make the mesh differ from run to run."""
    for option in ("General.NumThreads", *(f"Mesh.MaxNumThreads{dim}D" for dim in (1, 2, 3))):
        gmsh.option.setNumber(option, 1)


def _place(error: BaseException) -> str:
    """The innermost line of the user's own code that an error passed through."""
    place, trace = "", error.__traceback__
    while trace is not None:
        file = trace.tb_frame.f_code.co_filename
        if file not in (__file__, gmsh.__file__):
            place = f" at line {trace.tb_lineno} of {os.path.basename(file)}"
        trace = trace.tb_next
    return place
