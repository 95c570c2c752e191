"""The package's error and warning, and the wording that its messages share."""

import contextlib
import difflib
import math
import numbers
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# Decorators put contextlib between the frames. Python 3.12 needs a prefix shorter than its path.
_NOT_THE_USERS = f"{Path(__file__).parents[1]}{os.sep}", contextlib.__file__.removesuffix(".py")


class HDGPGDError(Exception):
    """Something that the user can put right. It is raised on every rank.

    Examples:
        >>> try:
        ...     model.output("tork", radius=2)
        ... except hp.HDGPGDError as error:
        ...     print(error)
        There is no output 'tork'. Did you mean 'torque'? ...
    """


class ConvergenceWarning(UserWarning):
    """A run stopped short of its tolerance, and returned the best model that it had.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=hp.ConvergenceWarning):
        ...     hp.solve_pgd(problem, max_modes=1, progress=False).report.converged
        False
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning at the line of the user's code that led to it."""
    warnings.warn(message, category, stacklevel=2, skip_file_prefixes=_NOT_THE_USERS)


def unknown_name(kind: str, name: object, known: Iterable[object]) -> HDGPGDError:
    """The error for a misspelt name, which lists the real ones."""
    known = list(known)
    close = difflib.get_close_matches(str(name), [str(each) for each in known], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    choices = ", ".join(map(repr, known)) or "none"
    return HDGPGDError(f"There is no {kind} {name!r}.{hint} The choices are: {choices}.")


def format_position(position: ArrayLike) -> str:
    """A point in space, as it appears in messages."""
    position = np.ravel(position)
    position = np.where(np.abs(position) <= 1e-12 * np.abs(position).max(), 0.0, position)
    return "(" + ", ".join(f"{x:.6g}" for x in position) + ")"


def true_or_false(name: str, value: object) -> bool:
    """`value` as a bool, refused unless it is Python's or NumPy's."""
    if not isinstance(value, bool | np.bool_):
        raise HDGPGDError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def positive_number(name: str, value: Any) -> float:
    """`value` as a float, refused unless it is finite and above zero."""
    value = value.item() if isinstance(value, np.ndarray) and not value.shape else value
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not 0 < value < math.inf:
        raise HDGPGDError(f"{name} must be a finite number above zero, not {value!r}.")
    return float(value)


def whole_number(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int, refused unless it lies from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise HDGPGDError(f"{name} must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        limits = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise HDGPGDError(f"{name} must be {limits}, not {value}.")
    return int(value)
