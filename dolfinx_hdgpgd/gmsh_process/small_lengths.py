"""Geometries in metres, whose lengths come near the kernels' tolerances, in Gmsh's process.

The built-in kernel's tolerance can be scaled. OpenCASCADE's is 1e-7 in any unit, and its Booleans
can go wrong, with no message, on lengths a thousand times that. So a small geometry is built again
enlarged, and the two are compared.
"""

import contextlib
import copy
import inspect
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any

import gmsh

from dolfinx_hdgpgd.gmsh_process import Refusal
from dolfinx_hdgpgd.gmsh_process.geo_script import GeoScript
from dolfinx_hdgpgd.gmsh_process.supervision import installed

_CURE = (
    "OpenCASCADE has a fixed tolerance of 1e-7, and is unreliable for lengths below 1e-4. Draw in "
    "micrometres or nanometres, and set Mesh.ScalingFactor to 1e-6 or 1e-9 for a mesh in metres."
)
_TOO_SMALL = f"is too small in its unit of length: enlarged, it gives another shape. {_CURE}"
_FAILS = f"is too small in its unit of length: it fails, but not when it is enlarged. {_CURE}"
_UNCHECKED = f"is too small in its unit of length to be trusted, and cannot be enlarged. {_CURE}"
_SMALL = 0.1  # the extent of a geometry that may be in metres and have such lengths
_TINY = 1e-3  # below this extent, Booleans that cannot be checked are refused
_SAME = {2: 1e-6, 3: 1e-3}  # for measures. In 3D, the curves of intersection are approximate
# Guesses at which of a script's numbers are its lengths: those below a limit, and perhaps only if
# they are assigned as they stand, as is the first in `mm = 1e-3; um = 1e-3 * mm;`.
_GUESSES = ((5e-3, False), (0.1, False), (0.1, True))
_ASSIGNED = re.compile(r"=[\s\d.eE+^()/-]+;")
_NUMBER = re.compile(
    r"(/\s*)?(?<![\w.])(?:10\s*\^\s*(-?\d+|\(-?\d+\))|((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?))"
)
_BOOLEAN = re.compile(r"\b(?:Boolean[A-Z]\w+|Coherence)\b")
# Names in Gmsh's API.
_LENGTH = re.compile(r"d?[xyz]|[xyz]c|r[xy12]?|radi\w+|roundedRadius|ltx|offset|distance\w*|d")
_BOOLEANS = re.compile("cut|fuse|intersect|fragment|remove_?all_?duplicates", re.IGNORECASE)
_OPAQUE = re.compile("import|affine|heal|merge|open")
_PASSIVE = re.compile("_|get|synchronize|mesh")
_MERGING = re.compile(
    "add_?[Pp]oint$|extrude$|revolve|twist|translate|rotate|dilate|mirror|symm|remove_?[Aa]ll"
)

type Measures = list[float]
type _Run = Callable[[GeoScript, dict[str, float]], object]


class Calls:
    """The calls of Python code to the kernels, while it builds a geometry."""

    def __init__(self) -> None:
        self._calls: list[tuple[Callable[..., Any], Any, Any]] = []
        self._failed: list[tuple[Callable[..., Any], Any, Any]] = []  # the last, if it has
        self._reach = 0.0

    def recording(self) -> contextlib.ExitStack:
        """The context in which to build."""
        occ, geo = gmsh.model.occ, gmsh.model.geo
        names = [(occ, name, self._recorded) for name in vars(occ) if not _PASSIVE.match(name)]
        names += [(gmsh, name, self._recorded) for name in ("merge", "open")]
        names += [(gmsh, "clear", self._afresh), (gmsh.model, "add", self._afresh)]
        names += [(geo, name, self._tolerant) for name in vars(geo) if _MERGING.match(name)]
        calls = {(owner, name): (getattr(owner, name), wrap) for owner, name, wrap in names}
        return installed({key: wraps(call)(wrap(call)) for key, (call, wrap) in calls.items()})

    @property
    def has_booleans(self) -> bool:
        """Whether any call was one of OpenCASCADE's Booleans."""
        return any(_BOOLEANS.match(call.__name__) for call, _, _ in self._calls)

    @property
    def has_failed(self) -> bool:
        """Whether the last call to OpenCASCADE has raised an error."""
        return bool(self._failed)

    def enlarged(self, factor: float) -> Measures | None:
        """The measures of a replay with longer lengths, or None if there can be none."""
        if any(_OPAQUE.match(call.__name__) for call, _, _ in self._calls + self._failed):
            return None
        gmsh.model.add("enlarged")
        gmsh.option.setNumber("General.AbortOnError", 2)  # by an exception
        fuzziness = gmsh.option.getNumber("Geometry.ToleranceBoolean")
        gmsh.option.setNumber("Geometry.ToleranceBoolean", factor * fuzziness)
        for call, arguments, keywords in self._calls + self._failed:
            given = inspect.signature(call).bind(*arguments, **keywords).arguments
            for name in filter(_LENGTH.fullmatch, given):
                is_list = hasattr(given[name], "__len__")
                given[name] = [factor * x for x in given[name]] if is_list else factor * given[name]
            try:
                call(**given)
            except Exception:  # a Boolean has given other entities this time
                return []
        return _measures(factor)

    def _recorded(self, call: Callable[..., Any]) -> Callable[..., Any]:
        def recorded(*arguments: Any, **keywords: Any) -> Any:
            self._failed = [(call, *copy.deepcopy((arguments, keywords)))]
            result = call(*arguments, **keywords)
            self._calls.append(self._failed.pop())
            return result

        return recorded

    def _afresh(self, call: Callable[..., Any]) -> Callable[..., Any]:
        def afresh(*arguments: Any, **keywords: Any) -> Any:
            self._calls = []
            return call(*arguments, **keywords)

        return afresh

    def _tolerant(self, call: Callable[..., Any]) -> Callable[..., Any]:
        """The built-in kernel takes the model's size for 1 until it is synchronised."""
        signature = inspect.signature(call)

        def tolerant(*arguments: Any, **keywords: Any) -> Any:
            given = signature.bind(*arguments, **keywords).arguments
            lengths = (abs(given.get(name, 0)) for name in ("x", "y", "z", "dx", "dy", "dz"))
            self._reach = max(self._reach, *lengths)
            ratio = self._reach / gmsh.option.getNumber("General.BoundingBoxSize")
            tolerance = gmsh.option.getNumber("Geometry.Tolerance")
            gmsh.option.setNumber(
                "Geometry.Tolerance", tolerance * (ratio if 0 < ratio < _TINY else 1)
            )
            try:
                return call(*arguments, **keywords)
            finally:
                gmsh.option.setNumber("Geometry.Tolerance", tolerance)

        return tolerant


def check(
    origin: object, calls: Calls, values: Mapping[str, float], run: _Run, has_failed: bool
) -> bool:
    """Refuse the open geometry if it suffers from its unit. Returns whether that has closed it.

    It is checked only if it is small, and OpenCASCADE has failed on it or used Booleans.

    Args:
        origin: What has built it.
        calls: The calls that it has made.
        values: The constants that it was given.
        run: Builds a script with given constants.
        has_failed: Whether it has stopped with an error.
    """
    if isinstance(origin, GeoScript):
        text = "".join(origin.templates.values())
        is_at_risk = "OpenCASCADE" in text and (has_failed or bool(_BOOLEAN.search(text)))
    else:
        is_at_risk = calls.has_booleans or (has_failed and calls.has_failed)
    if not (is_at_risk and gmsh.isInitialized() and (extent := _extent()) < _SMALL):
        return False
    own = _measures(1)
    factor = 2.0 ** math.ceil(math.log2(10 / (extent or 1e-6)))
    if isinstance(origin, GeoScript):
        guesses = list(_enlarged_scripts(origin, values, run, factor))
        # A guess that has enlarged only the obstacle has another extent, or none.
        likely = [each for each, size in guesses if has_failed or _is_as_large(size, extent)]
        true = next(iter([each for each, _ in guesses if _are_same(own, each)] + likely), None)
    else:
        true = calls.enlarged(factor)
    if has_failed:
        if true and (isinstance(origin, GeoScript) or calls.has_failed or not _are_same(own, true)):
            raise Refusal(_FAILS)
    elif true is None and 0 < extent < _TINY:
        raise Refusal(_UNCHECKED)
    elif true is not None and not _are_same(own, true):
        raise Refusal(_TOO_SMALL)
    return True


def _measures(factor: float) -> Measures:
    """The dimension, and the measures of the regions and their boundaries, less the factor."""
    occ = gmsh.model.occ
    dim = max((each for each in (2, 3) if occ.getEntities(each)), default=2)
    totals = [
        sum(occ.getMass(*each) for each in occ.getEntities(d)) / factor**d for d in (dim, dim - 1)
    ]
    return [dim, *totals]


def _are_same(first: Measures, second: Measures) -> bool:
    return first[:1] == second[:1] and all(
        math.isclose(a, b, rel_tol=_SAME[int(first[0])]) for a, b in zip(first, second, strict=True)
    )


def _is_as_large(true: float, extent: float) -> bool:
    """OpenCASCADE pads a box by its tolerance, and a Boolean that goes wrong may leave nothing."""
    return not extent or math.isclose(true, extent, rel_tol=0.01, abs_tol=1e-6)


def _enlarged_scripts(
    script: GeoScript, values: Mapping[str, float], run: _Run, factor: float
) -> Iterator[tuple[Measures, float]]:
    """The measures and the extent of the script, for each guess at which numbers are its lengths.

    A guess counts only if twice the enlargement gives the same shape at twice the size.
    """

    def enlarged(limit: float, is_assigned: bool, by: float) -> Measures:
        def number(match: re.Match[str]) -> str:
            slash, power, digits = match.groups()
            value = float(digits or f"1e{power.strip('()')}")
            if slash and value * limit > 1:
                return f"/{value / by!r}"
            return f"{slash or ''}{value * by!r}" if 0 < value < limit else match[0]

        def rewritten(text: str) -> str:
            if is_assigned:
                return _ASSIGNED.sub(lambda match: _NUMBER.sub(number, match[0]), text)
            return _NUMBER.sub(number, text)

        texts = {path: rewritten(text) for path, text in script.templates.items()}
        given = {name: x * (by if abs(x) < limit else 1) for name, x in values.items()}
        for path in texts:
            path.unlink(missing_ok=True)
        try:
            run(replace(script, templates=texts), given)
        finally:
            for path in texts:
                path.unlink(missing_ok=True)
        return _measures(by)

    for guess in _GUESSES:
        with contextlib.suppress(Exception):  # Gmsh raises no narrower kind
            if _are_same(found := enlarged(*guess, factor), enlarged(*guess, 2 * factor)):
                yield found, _extent() / (2 * factor)


def _extent() -> float:
    """The extent of what OpenCASCADE has built, or zero."""
    occ = gmsh.model.occ
    boxes = [occ.getBoundingBox(*each) for each in occ.getEntities(1) or occ.getEntities(0)]
    sides = list(zip(*boxes, strict=True))
    return math.dist([*map(min, sides[:3])], [*map(max, sides[3:])])
