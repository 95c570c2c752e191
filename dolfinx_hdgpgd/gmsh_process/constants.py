"""Which variables of a script are its constants, judged from the assignments that a run has made.

The rules are the same for .geo scripts and Python programs.
"""

import numbers
import sysconfig
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

# How the paths of files begin that are not the user's own code.
LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]) + "/",
    "<frozen",
)

# The ends of sentences that begin with a name, and say why it is no constant.
IS_LOOP_INDEX = "is the index of a loop"
IS_COUNTER = "changes in a loop, or counts. To vary its first value, give that a name of its own"
IS_LIST = "is a list, not a number. To vary an entry, give that a name of its own"
IS_TAG = "holds the tags of entities, not a dimension"
IS_KEY = "is a key or an attribute. To vary its value, make that a constant of its own"
IS_NO_NUMBER = "is not a number"
IS_SKIPPED = "is assigned only where the program does not come before its mesh is made"
IS_OVERWRITTEN = "is overwritten by exec, by globals() or from another module. Assign it plainly"
IS_COMPUTED = "is assigned under a computed name, as in R~{i}. Assign it under its plain name"
IS_UNSET = "gets no value in this run. Give it one with read_mesh(..., constants=...)"


@dataclass(frozen=True)
class Assignment:
    """A place where a script gives a variable a value.

    Attributes:
        name: The variable.
        place: The line and the file, for messages.
        kind: A value that the user gives replaces one that the script "sets". One that it
            "declares" is a default. An assignment that "updates" or "clamps" the variable depends
            on its earlier value, and is always obeyed.
        follows_use: Whether the script may have used an earlier value by then.
        scope: Variables of different scopes only share their name.
    """

    name: str
    place: str
    kind: Literal["sets", "declares", "updates", "clamps"]
    follows_use: bool = False
    scope: str = ""


@dataclass
class Variables:
    """What a run has shown of the names in a script, a program or a function.

    Attributes:
        constants: The value of each constant, before any update.
        others: For every other name, why it is no constant, as the rest of a sentence.
        clamps: For each given constant that the script has clamped, how it has, in words.
    """

    constants: dict[str, float] = field(default_factory=dict)
    others: dict[str, str] = field(default_factory=dict)
    clamps: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class FirstShape:
    """The geometry as it was first built.

    Attributes:
        given: The constants that the caller gave.
        size_factor: The caller's factor on the cell sizes.
        variables: The names in the source.
        outline: The numbers by which the shape is known again.
    """

    given: dict[str, float]
    size_factor: float
    variables: Variables
    outline: dict[tuple[object, ...], list[float]]


def judge(
    run: Iterable[tuple[Assignment, float | str]],
    given: Mapping[str, float],
    unfit: Mapping[str, str],
) -> Variables:
    """Sort the variables of a run.

    Args:
        run: The assignments in the order in which they were made. Each has the script's own value,
            or the reason why that is no constant.
        given: The values that replaced the script's own.
        unfit: The names that the text alone shows to be no constants, with the reasons.
    """
    found = Variables(others=dict(unfit))
    definitions: dict[str, tuple[Assignment, float]] = {}
    current = dict(given)
    for assignment, value in run:
        name, kind = assignment.name, assignment.kind
        if isinstance(value, str):
            found.others.setdefault(name, value)
            continue
        if kind == "sets" and name in definitions:
            earlier, old = definitions[name]
            is_used = assignment.follows_use or assignment.scope != earlier.scope
            if is_used and value not in (old, given.get(name)):
                found.others.setdefault(name, _has_two_values(earlier, old, assignment, value))
        if kind == "clamps" and name in given and value != current[name]:
            found.clamps[name] = f"from {current[name]:.6g} to {value:.6g} at {assignment.place}"
        if kind == "sets" or (kind == "declares" and name not in definitions):
            definitions[name] = assignment, value
            value = given.get(name, value)
        current[name] = value
    values = {name: value for name, (_, value) in definitions.items()} | dict(given)
    found.constants = {name: x for name, x in values.items() if name not in found.others}
    return found


def like(own: object, given: float) -> float:
    """`given`, as an integer if it is whole and replaces one, so that a count suits `range`."""
    return int(given) if isinstance(own, numbers.Integral) and given.is_integer() else given


def _has_two_values(first: Assignment, old: float, second: Assignment, new: float) -> str:
    if first == second:
        return (
            f"takes several values at {first.place}, such as {old:.6g} and {new:.6g}. Vary the "
            "constants that it is computed from"
        )
    return (
        f"is used as {old:.6g} from {first.place}, and as {new:.6g} from {second.place}. Give each "
        "value a name of its own"
    )
