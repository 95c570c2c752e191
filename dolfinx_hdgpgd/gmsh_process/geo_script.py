"""Running the checked copies of a script with the caller's constants, in Gmsh's process."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dolfinx_hdgpgd.gmsh_process import UnknownConstant
from dolfinx_hdgpgd.gmsh_process.constants import (
    IS_COMPUTED,
    IS_LIST,
    IS_NO_NUMBER,
    IS_UNSET,
    Assignment,
    Variables,
    judge,
)

TRACE = "hdgpgd_trace"  # a list of Gmsh's parser, with four numbers for each assignment made
EVERY_NAME = "*"
_MARK = "\0"  # which no script contains


def slot(name: str, variable: str = "") -> str:
    """A place in a template where `variable` gets the caller's value for `name`, if any."""
    return f"{_MARK}{name} {variable}{_MARK}"


@dataclass(frozen=True)
class GeoScript:
    """A file for Gmsh to merge.

    Attributes:
        path: Its checked copy.
        templates: The text of each copy that is a script, with slots.
        assignments: The assignments that the scripts trace.
        unfit: Why some of their names are no constants.
        words: All their names.
    """

    path: Path
    templates: dict[Path, str]
    assignments: list[Assignment]
    unfit: dict[str, str]
    words: set[str]

    def write(self, given: Mapping[str, float]) -> None:
        """Write the scripts, with these values in their slots."""
        for path, template in self.templates.items():
            parts = template.split(_MARK)
            parts[1::2] = [_filled(each, given) for each in parts[1::2]]
            if len(parts) > 1 or not path.exists():
                path.write_bytes("".join(parts).encode(errors="surrogateescape"))

    def variables(
        self, value_of: Callable[[str], Sequence[float]], given: Mapping[str, float]
    ) -> Variables:
        """What a run has shown, after which `value_of` looks a variable up in Gmsh's parser."""
        run = list(self._run(value_of(TRACE)))
        untraced = given.keys() - {assignment.name for assignment, _ in run}
        overwritten = (name for name in untraced if any(x != given[name] for x in value_of(name)))
        found = judge(run, given, dict.fromkeys(overwritten, IS_COMPUTED) | self.unfit)
        for name in given.keys() - self.words:
            raise UnknownConstant(name, sorted({each.name for each in self.assignments}))
        unset = dict.fromkeys(self.words - found.constants.keys(), IS_UNSET)
        return replace(found, others=unset | found.others)

    def _run(self, trace: Sequence[float]) -> Iterator[tuple[Assignment, float | str]]:
        for number, length, value, again in zip(*[iter(trace)] * 4, strict=True):
            # Only for a string does GetForced return its defaults, which differ.
            fault = IS_LIST if length != 1 else IS_NO_NUMBER if value != again else None
            yield self.assignments[int(number)], fault or float(value)


def _filled(contents: str, given: Mapping[str, float]) -> str:
    name, variable = contents.split(" ")
    if name == EVERY_NAME:
        return "".join(f" {each} = {value!r};" for each, value in given.items())
    return f" {variable} = {given[name]!r};" if name in given else ""
