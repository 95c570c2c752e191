"""Building a source's geometry in Gmsh's process, and knowing it again by its outline."""

import ctypes
import functools
import math
import os
import sys
import tempfile
import traceback
from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING

import gmsh

from dolfinx_hdgpgd.gmsh_process import Refusal, small_lengths
from dolfinx_hdgpgd.gmsh_process.constants import IS_KEY, LIBRARIES, FirstShape, Variables
from dolfinx_hdgpgd.gmsh_process.geo_script import GeoScript
from dolfinx_hdgpgd.gmsh_process.supervision import Supervisor

if TYPE_CHECKING:  # they import NumPy
    from dolfinx_hdgpgd.gmsh_process.function import GmshFunction
    from dolfinx_hdgpgd.gmsh_process.program import GmshProgram

type Code = GmshProgram | GmshFunction
DEFAULT_ORDER = 3
# Gmsh's types of the curves and surfaces that can hide no tip or bump between a facet's nodes.
PLAIN_KINDS = {"Line", "Circle", "Plane", "Cylinder", "Cone", "Sphere", "Torus"}
# For each kind of entity, the sorted heights of points on them along an oblique direction. That
# depends neither on the entities' tags nor on their orientations.
type Outline = dict[tuple[object, ...], list[float]]

_DIRECTION = (1.0, math.e, math.pi)
_FRACTIONS = (0.13, 0.37, 0.63, 0.87)
_SAME = 1e-9  # of the largest height
# These follow from their boundaries, or have no shape until they are meshed.
_UNSAMPLED = ("Plane", "Volume", "Discrete", "Partition", "Boundary", "Unknown")


class ParametricGeometry:
    """The source of a `GmshSession`.

    Attributes:
        origin: What builds it.
        size_factor: The caller's factor on the cell sizes.
        first: The shape that was read, once it has been. No other is opened before the source has
            shown that it still builds this one.
        constants: The value of each constant, as of the last `open`.
        clamps: How the source has clamped any given constant, in any shape so far.
        order: The order that the source asks for, or else the default, as of the last `open`.
        allows_prisms: Whether to ignore an error that Gmsh has for prisms of order 3 and above.
            It concerns a table that meshing does not use, but it would end the process.
    """

    def __init__(
        self,
        origin: GeoScript | Code,
        overrides: dict[str, float],
        size_factor: float,
        unstructured: bool,
        group_names: dict[tuple[int, int], str],
        first: FirstShape | None,
    ) -> None:
        self.origin = origin
        self.size_factor = size_factor
        self.first = first
        self.constants: dict[str, float] = {}
        self.clamps: dict[str, str] = {}
        self.order = DEFAULT_ORDER
        self.allows_prisms = False
        self._overrides = overrides
        self._unstructured = unstructured
        self._group_names = group_names
        self._merged: list[str] = []
        self._is_verified = first is None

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
        if self.first is not None and not self._is_verified:
            is_first = (values, size_factor) == (self.first.given, self.first.size_factor)
            self._verify(self.first, meshing and is_first)
            if is_first:
                return gmsh.model.getDimension()
        variables = self._build(values, size_factor, meshing)
        self.first = self.first or FirstShape(values, size_factor, variables, self._outline())
        return gmsh.model.getDimension()

    def group_names(self) -> dict[tuple[int, int], str]:
        """The name of each physical group, by dimension and tag. Gmsh forgets a repeated one."""
        groups = [(int(dim), int(tag)) for dim, tag in gmsh.model.getPhysicalGroups()]
        known = {group: gmsh.model.getPhysicalName(*group) for group in groups}
        return self._group_names | {group: name for group, name in known.items() if name}

    def _verify(self, first: FirstShape, meshing: bool) -> None:
        """Open the shape that was read, and refuse to go on if it is another."""
        try:
            self._build(first.given, first.size_factor, meshing)
            change = None if is_same(first.outline, self._outline()) else "builds another geometry"
        except Exception as error:  # Gmsh raises no narrower kind
            change = f"fails ({error})"
        if change:
            raise Refusal(
                f"has changed since read_mesh, and now {change}. It depends on a file, an object "
                "or random numbers that are no longer the same. Put those back or seed them, or "
                "read the mesh again."
            )
        self._is_verified = True

    def _build(self, values: dict[str, float], size_factor: float, meshing: bool) -> Variables:
        calls = small_lengths.Calls()
        run = functools.partial(self._run, size_factor=size_factor, meshing=False)
        try:
            variables = self._run(self.origin, values, size_factor, meshing, calls)
        except Exception:
            small_lengths.check(self.origin, calls, values, run, has_failed=True)
            raise
        if small_lengths.check(self.origin, calls, values, run, has_failed=False):
            self._run(self.origin, values, size_factor, meshing)
        self.constants = variables.constants
        self.clamps = variables.clamps | self.clamps
        return variables

    def _run(
        self,
        origin: GeoScript | Code,
        values: dict[str, float],
        size_factor: float,
        meshing: bool,
        calls: small_lengths.Calls | None = None,
    ) -> Variables:
        _restart()
        gmsh.option.setNumber("Mesh.MeshSizeFactor", size_factor)
        if self.allows_prisms:
            gmsh.option.setNumber("General.AbortOnError", 0)
        try:
            with (calls or small_lengths.Calls()).recording():
                if isinstance(origin, GeoScript):
                    variables = self._merge(origin, values, size_factor, meshing)
                else:
                    variables = self._call(origin, values, size_factor, meshing)
        except Exception:
            _finish_line()
            raise
        _use_one_thread()
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 0)
        return variables

    def _merge(
        self, script: GeoScript, values: dict[str, float], factor: float, meshing: bool
    ) -> Variables:
        """Run a checked copy, which `mesh.scripts` has made to look these settings up."""
        gmsh.option.setNumber("Mesh.ElementOrder", DEFAULT_ORDER)
        gmsh.onelab.setNumber("size_factor", [factor])
        gmsh.onelab.setNumber("meshing", [float(meshing)])
        for name, value in values.items():
            gmsh.parser.setNumber(name, [value])
        script.write(values)
        try:
            gmsh.merge(str(script.path))
            raise_logged_error()
        finally:  # a value for what is no constant may be the cause of a failure
            variables = _checked(script.variables(gmsh.parser.getNumber, values), values)
        self.order = int(gmsh.option.getNumber("Mesh.ElementOrder"))
        return variables

    def _call(
        self, code: Code, values: dict[str, float], factor: float, meshing: bool
    ) -> Variables:
        supervisor = Supervisor(factor, meshing, self._unstructured, code.is_program)
        _use_one_thread()
        try:
            supervisor.run(lambda: code.run(values))
        except (Exception, SystemExit) as error:
            if not code.is_program:  # it may have failed for an unknown keyword
                _checked(code.variables(values), values)
            fault = f"raised {type(error).__name__}{_place(error)}: {error}"
            if code.is_program and isinstance(error, SystemExit | IndexError):
                fault += ". It is run without arguments, so give defaults to any that it needs."
            raise Refusal(fault) from None
        finally:
            sys.stdout.flush()
        if not gmsh.isInitialized():
            raise Refusal("closes Gmsh. Remove its call of finalize.")
        gmsh.logger.stop()  # to forget the errors that the code has dealt with
        gmsh.logger.start()
        if gmsh.model.getDimension() < 2:  # to synchronise again would reset the mesh's settings
            gmsh.model.occ.synchronize()
            gmsh.model.geo.synchronize()
        self.order, self._group_names = supervisor.order or DEFAULT_ORDER, supervisor.group_names
        self._merged = supervisor.merged
        variables = _checked(code.variables(values), values)
        for name in supervisor.group_names.values():  # a flow rate may be named after its inlet
            if variables.others.get(name) == IS_KEY:
                del variables.others[name]
        return variables

    def _outline(self) -> Outline:
        """A merged mesh has no geometry to sample, so its file stands for it."""
        return outline() | {(digest,): [] for digest in self._merged}


def raise_logged_error() -> None:
    """Raise the first error that Gmsh has only logged."""
    for line in gmsh.logger.get():
        if line.startswith("Error") and "FaceClosureFull" not in line:
            raise RuntimeError(line.partition(": ")[2])


def _checked(variables: Variables, given: Mapping[str, float]) -> Variables:
    for name in given:
        if name in variables.others:
            raise Refusal(f"cannot take a value for {name!r}, which {variables.others[name]}.")
    return variables


def _restart() -> None:
    """Put Gmsh in the state of a new process. Much of that outlives `finalize`."""
    if was_running := gmsh.isInitialized():
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.logger.stop()
        gmsh.onelab.clear()
        gmsh.finalize()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(os.devnull)  # only this makes the parser forget its macros
    if was_running:  # views would now be numbered from 0, and not from 1
        gmsh.view.remove(gmsh.view.add(""))
    ctypes.CDLL(None).srand(1)  # for a script's Rand
    gmsh.logger.start()


def _finish_line() -> None:
    """After an error, the parser would read the rest of that line before the next file."""
    if gmsh.isInitialized():
        gmsh.option.setNumber("General.AbortOnError", 0)
        with tempfile.NamedTemporaryFile("w", suffix=".geo") as blank:
            print(file=blank, flush=True)
            gmsh.merge(blank.name)


def _use_one_thread() -> None:
    """Threads would make the mesh differ from run to run."""
    for option in ("General.NumThreads", *(f"Mesh.MaxNumThreads{dim}D" for dim in (1, 2, 3))):
        gmsh.option.setNumber(option, 1)


def _place(error: BaseException) -> str:
    """The innermost line of the user's own code that an error passed through."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        file = frame.filename
        if file != gmsh.__file__ and not file.startswith(LIBRARIES):
            return f" at line {frame.lineno} of {os.path.basename(file)}"
    return ""


def outline() -> Outline:
    """The outline of the current model."""
    heights: Outline = defaultdict(list)
    for dim, tag in gmsh.model.getEntities():
        kind = gmsh.model.getType(dim, tag)
        groups = sorted(map(int, gmsh.model.getPhysicalGroupsForEntity(dim, tag)))
        sides = len(gmsh.model.getAdjacencies(dim, tag)[1])
        key = (int(dim), sides, *((each, gmsh.model.getPhysicalName(dim, each)) for each in groups))
        if not kind.startswith(("Discrete", "Partition")):
            heights[key] += [0.0] if kind.startswith(_UNSAMPLED) else _heights(dim, tag)
    return {key: sorted(values) for key, values in heights.items()}


def is_same(first: Outline, second: Outline) -> bool:
    """Whether two outlines differ by round-off at most."""
    if {key: len(x) for key, x in first.items()} != {key: len(x) for key, x in second.items()}:
        return False
    pairs = [pair for key in first for pair in zip(first[key], second[key], strict=True)]
    tolerance = _SAME * max((abs(height) for height, _ in pairs), default=0)
    return not any(abs(old - new) > tolerance for old, new in pairs)


def _heights(dim: int, tag: int) -> list[float]:
    places: list[list[float]] = [[]]
    if dim:
        for lower, upper in zip(*gmsh.model.getParametrizationBounds(dim, tag), strict=True):
            places = [[*each, lower + x * (upper - lower)] for each in places for x in _FRACTIONS]
    points = gmsh.model.getValue(dim, tag, [x for each in places for x in each])
    return [float(math.sumprod(_DIRECTION, points[i : i + 3])) for i in range(0, len(points), 3)]
