"""A Gmsh program in Python, run with other values for its top-level variables in Gmsh's process."""

import ast
import functools
import importlib.abc
import importlib.machinery
import importlib.util
import numbers
import os
import random
import sys
import types
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_hdgpgd.gmsh_process import UnknownConstant
from dolfinx_hdgpgd.gmsh_process.constants import (
    IS_LIST,
    IS_NO_NUMBER,
    IS_OVERWRITTEN,
    IS_SKIPPED,
    Assignment,
    Variables,
    judge,
    like,
)
from dolfinx_hdgpgd.gmsh_process.program_constants import HOOK, ProgramVariables


class GmshProgram(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """A user's program. It imports the modules beside it, so that they count as part of it.

    Args:
        path: The program.
        files: The text of the program, and of any of its modules, as first read. It gains those
            that it lacks.
    """

    is_program = True

    def __init__(self, path: Path, files: dict[Path, bytes]) -> None:
        self._path, self.files = path, files
        self._names = ProgramVariables()
        self._codes: dict[Path, types.CodeType] = {}
        self._imported: list[str] = []
        self._given: Mapping[str, float] = {}
        self._run: list[tuple[Assignment, float | str]] = []
        self._last: dict[tuple[types.ModuleType, str], Any] = {}  # the value of each given name

    def run(self, given: Mapping[str, float]) -> None:
        """Run it as `python program.py` would in its folder, always with one random seed."""
        if self not in sys.meta_path:
            sys.meta_path.insert(sys.meta_path.index(importlib.machinery.PathFinder), self)
            sys.path.insert(0, str(self._path.parent))
        while self._imported:
            sys.modules.pop(self._imported.pop(), None)
        os.chdir(self._path.parent)
        sys.argv = [str(self._path)]
        random.seed(0)
        np.random.seed(0)  # noqa: NPY002
        self._given, self._run, self._last = given, [], {}
        main = sys.modules["__main__"] = types.ModuleType("__main__")
        main.__file__ = str(self._path)
        self.exec_module(main)

    def variables(self, given: Mapping[str, float]) -> Variables:
        """What the last run has shown."""
        names = self._names
        made = {each.name for each, _ in self._run}
        unfit = {name: IS_SKIPPED for name in names.top_level - made} | names.unfit
        inner = {name: why for name, why in names.inner.items() if name not in names.top_level}
        for (module, name), value in self._last.items():
            if not isinstance(now := getattr(module, name, value), numbers.Real) or now != value:
                unfit.setdefault(name, IS_OVERWRITTEN)
        found = judge(self._run, given, inner | unfit)
        for name in given.keys() - made - found.others.keys():
            raise UnknownConstant(name, sorted(found.constants.keys() & made))
        return found

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: types.ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        """Claim a module that lies in the program's folder, or in a package there."""
        stem = self._path.parent.joinpath(*name.split("."))
        for file in (stem / "__init__.py", stem.with_suffix(".py")):
            if file in self.files or file.is_file():
                self._imported.append(name)
                within = [str(stem)] if file.parent == stem else None
                return importlib.util.spec_from_file_location(
                    name, file, loader=self, submodule_search_locations=within
                )
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        """Run one file, with its assignments traced."""
        path = Path(str(module.__file__))
        if path not in self._codes:
            if path not in self.files:
                self.files[path] = path.read_bytes()
            tree = self._names.traced(ast.parse(self.files[path], path), path)
            self._codes[path] = compile(tree, path, "exec", dont_inherit=True)
        setattr(module, HOOK, functools.partial(self._assigned, module))
        exec(self._codes[path], vars(module))

    def _assigned(self, module: types.ModuleType, number: int, value: Any) -> Any:
        """Trace an assignment, and return the value that its variable is to have."""
        assignment = self._names.assignments[number]
        if not isinstance(value, numbers.Real):
            is_list = isinstance(value, list | tuple) or hasattr(value, "shape")
            self._run.append((assignment, IS_LIST if is_list else IS_NO_NUMBER))
            return value
        self._run.append((assignment, float(value)))
        if assignment.name in self._given:
            if assignment.kind == "sets":
                value = like(value, self._given[assignment.name])
            self._last[module, assignment.name] = value
        return value
