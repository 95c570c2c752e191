"""A function that builds a geometry, with the variables around it as they were when it was read."""

import contextlib
import dis
import functools
import inspect
import numbers
import pickle
import random
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from dolfinx_hdgpgd.gmsh_process import UnknownConstant
from dolfinx_hdgpgd.gmsh_process.constants import IS_KEY, LIBRARIES, Variables, like

_CURE = "To vary it, make it a keyword argument with a number as its default"


class GmshFunction:
    """A user's function that builds a geometry. It is made in the caller, and run in a fork."""

    is_program = False

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._arguments = inspect.signature(function).parameters
        self._random_states = random.getstate(), np.random.get_state()  # noqa: NPY002
        self._others = dict.fromkeys(self._arguments, "has no number as its default. Give it one")
        self._bindings: list[_Binding] = []
        self._keys: set[str] = set()
        self._seen: set[int] = set()
        self._visit(function)

    def variables(self, given: Mapping[str, float]) -> Variables:
        """The function's names, if it is called with these keywords."""
        arguments = self._arguments.values()
        defaults = {x.name: x.default for x in arguments if isinstance(x.default, numbers.Real)}
        if not any(each.kind == each.VAR_KEYWORD for each in arguments):
            for name in given.keys() - self._arguments.keys() - self._others.keys():
                raise UnknownConstant(name, sorted(defaults))
            given = {name: x for name, x in given.items() if name in self._arguments}
        constants = {name: float(x) for name, x in (defaults | dict(given)).items()}
        others = dict.fromkeys(self._keys, IS_KEY) | self._others
        return Variables(constants, {k: x for k, x in others.items() if k not in constants})

    def run(self, given: Mapping[str, float]) -> None:
        """Call it. This changes the variables around it, so it is for the fork alone."""
        for binding in self._bindings:
            binding.restore()
        random.setstate(self._random_states[0])
        np.random.set_state(self._random_states[1])  # noqa: NPY002
        defaults = {name: each.default for name, each in self._arguments.items()}
        self._function(**{name: like(defaults.get(name), x) for name, x in given.items()})

    def _visit(self, value: Any) -> None:
        """Note the variables that calling `value` may read, as far as the code is the user's."""
        if id(value) in self._seen or not callable(value):
            return
        self._seen.add(id(value))
        if isinstance(value, functools.partial):
            self._visit(value.func)
        elif isinstance(value, types.MethodType):
            self._visit(value.__func__)
            self._visit_object(value.__self__)
        elif isinstance(value, types.FunctionType):
            if value is self._function or not value.__code__.co_filename.startswith(LIBRARIES):
                self._visit_function(value)
        elif value is self._function:
            self._visit_object(value)

    def _visit_object(self, instance: Any) -> None:
        if isinstance(attributes := getattr(instance, "__dict__", None), dict):
            for name in attributes:
                self._bind(name, attributes)
        for method in vars(type(instance)).values():
            self._visit(method)

    def _visit_function(self, function: types.FunctionType) -> None:
        code = function.__code__
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # an empty cell
                self._bind(name, cell)
        for each in _nested(code):
            for name in (*each.co_varnames, *each.co_cellvars):
                self._others.setdefault(name, f"is a local variable of {code.co_name}. {_CURE}")
            for constant in each.co_consts:  # the keys of a dict come as a tuple
                keys = constant if isinstance(constant, tuple) else (constant,)
                self._keys.update(key for key in keys if isinstance(key, str))
            loads = (x.argval for x in dis.get_instructions(each) if x.opname == "LOAD_GLOBAL")
            for name in function.__globals__.keys() & loads:
                self._bind(name, function.__globals__)

    def _bind(self, name: str, holder: dict[str, Any] | types.CellType) -> None:
        self._bindings.append(binding := _Binding(name, holder))
        value = binding.value
        if callable(value) or isinstance(value, types.ModuleType):
            self._visit(value)
            return
        entries = value if isinstance(value, dict) else getattr(value, "__dict__", {})
        for each in (name, *(key for key, x in entries.items() if isinstance(x, numbers.Real))):
            self._others.setdefault(each, f"comes from outside the function. {_CURE}")


class _Binding:
    """A variable, its value, and a copy of that if one can be made."""

    def __init__(self, name: str, holder: dict[str, Any] | types.CellType) -> None:
        self._name, self._holder = name, holder
        self.value = holder[name] if isinstance(holder, dict) else holder.cell_contents
        self._copy = _pickled(self.value)

    def restore(self) -> None:
        value = self.value
        if self._copy is not None and _pickled(value) != self._copy:
            value = pickle.loads(self._copy)
        if isinstance(self._holder, dict):
            self._holder[self._name] = value
        else:
            self._holder.cell_contents = value


def _pickled(value: Any) -> bytes | None:
    try:
        return None if callable(value) else pickle.dumps(value)
    except Exception:  # whatever its class raises. A change within it then shows in the outline
        return None


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, types.CodeType):
            yield from _nested(each)
