"""A Gmsh program in Python, run with other values for its top-level variables in Gmsh's process.

Each top-level assignment is followed by a hook, which traces it and may replace its value.
"""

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
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_hdgpgd.gmsh_process import UnknownConstant
from dolfinx_hdgpgd.gmsh_process.constants import (
    IS_COUNTER,
    IS_KEY,
    IS_LIST,
    IS_LOOP_INDEX,
    IS_NO_NUMBER,
    IS_OVERWRITTEN,
    IS_SKIPPED,
    IS_TAG,
    Assignment,
    Variables,
    judge,
    like,
)

HOOK = "__hdgpgd_assigned__"
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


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


class ProgramVariables:
    """The variables of a program and of its modules.

    Attributes:
        assignments: The traced assignments, by their number.
        top_level: The names that are assigned outside any function or class.
        unfit: Why some of them are no constants.
        inner: Why the names within functions, classes and dicts are none.
    """

    def __init__(self) -> None:
        self.assignments: list[Assignment] = []
        self.top_level: set[str] = set()
        self.unfit: dict[str, str] = {}
        self.inner: dict[str, str] = {}

    def traced(self, tree: ast.Module, path: Path) -> ast.Module:
        """`tree`, with `name = HOOK(number, name)` after each top-level assignment."""
        self._path, self._used = path, set[str]()
        self.inner = {key: IS_KEY for node in ast.walk(tree) for key in _keys(node)} | self.inner
        tree.body = self._block(tree.body, set(), in_loop=False)
        return ast.fix_missing_locations(tree)

    def _block(self, body: list[ast.stmt], tested: set[str], in_loop: bool) -> list[ast.stmt]:
        """`tested` has the names that the conditions around the block read."""
        traced = []
        for node in body:
            traced.append(node)
            if isinstance(node, ast.Assign | ast.AugAssign | ast.AnnAssign):
                traced += self._hooks(node, tested, in_loop)
            elif isinstance(node, _SCOPES):
                self._note_scope(node)
            else:
                self._descend(node, tested, in_loop)
        return traced

    def _descend(self, node: ast.AST, tested: set[str], in_loop: bool) -> None:
        if isinstance(node, ast.For):
            self.unfit |= dict.fromkeys(_names(node.target, ast.Store), IS_LOOP_INDEX)
        if isinstance(node, ast.If | ast.While):
            tested = tested | _names(node.test, ast.Load)
        in_loop |= isinstance(node, ast.For | ast.While)
        for field, value in ast.iter_fields(node):
            if field in ("body", "orelse", "finalbody"):
                setattr(node, field, self._block(value, tested, in_loop))
                continue
            for child in value if isinstance(value, list) else [value]:
                if isinstance(child, ast.ExceptHandler | ast.match_case):
                    self._descend(child, tested, in_loop)
                elif isinstance(child, ast.AST):
                    self._used |= _names(child, ast.Load)

    def _hooks(
        self, node: ast.Assign | ast.AugAssign | ast.AnnAssign, tested: set[str], in_loop: bool
    ) -> list[ast.stmt]:
        if node.value is None:
            return []
        hooks, targets = [], node.targets if isinstance(node, ast.Assign) else [node.target]
        self._used |= _names(node, ast.Load)
        for name, value in (pair for each in targets for pair in _pairs(each, node.value)):
            self.top_level.add(name)
            calls = {_called(each) for each in ast.walk(value)}
            place = f"line {node.lineno} of {self._path.name}"
            if isinstance(node, ast.AugAssign) or name in _names(value, ast.Load) | tested:
                if in_loop:
                    self.unfit.setdefault(name, IS_COUNTER)
                clamps = name in tested or isinstance(value, ast.IfExp)
                clamps |= not calls.isdisjoint(("min", "max", "minimum", "maximum", "clip"))
                assignment = Assignment(name, place, "clamps" if clamps else "updates")
            else:
                if _called(value).startswith("add") and _called(value) != "add":
                    self.unfit.setdefault(name, IS_TAG)
                follows_use = in_loop or name in self._used
                assignment = Assignment(name, place, "sets", follows_use, str(self._path))
            hook = ast.parse(f"{name} = {HOOK}({len(self.assignments)}, {name})").body[0]
            hooks.append(ast.increment_lineno(hook, node.lineno - 1))
            self.assignments.append(assignment)
        return hooks

    def _note_scope(self, scope: ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef) -> None:
        self._used |= _names(scope, ast.Load)
        assigned, nodes = _names(scope, ast.Store), list(ast.walk(scope))
        for name in {name for x in nodes if isinstance(x, ast.Global) for name in x.names}:
            if name in assigned:
                self.unfit[name] = f"is changed by {scope.name}. Assign it at the top level alone"
        for name in assigned | {each.arg for each in nodes if isinstance(each, ast.arg)}:
            self.inner[name] = (
                f"is a variable of {scope.name}. To vary it, assign it at the top level, or give "
                "read_mesh a function that has it as a keyword argument"
            )


def _names(node: ast.AST, context: type[ast.expr_context]) -> set[str]:
    return {x.id for x in ast.walk(node) if isinstance(x, ast.Name) and isinstance(x.ctx, context)}


def _keys(node: ast.AST) -> list[str]:
    """The names under which `node` stores values in a dict or an object, or takes options."""
    if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
        return [node.attr]
    keys: list[ast.expr | None] = []
    if isinstance(node, ast.Dict):
        keys = node.keys
    elif isinstance(node, ast.Subscript):
        keys = [node.slice]
    elif isinstance(node, ast.Call):
        if _called(node) != "add_argument":
            return [each.arg for each in node.keywords if each.arg]
        keys = [*node.args]
    return [str(key.value).lstrip("-") for key in keys if isinstance(key, ast.Constant)]


def _called(node: ast.AST) -> str:
    """The last name of the function, if `node` is a call."""
    function = node.func if isinstance(node, ast.Call) else None
    return getattr(function, "attr", getattr(function, "id", ""))


def _pairs(target: ast.expr, value: ast.expr) -> Iterator[tuple[str, ast.expr]]:
    """Each name that is assigned, with the smallest expression that is known to give its value."""
    if isinstance(target, ast.Name):
        yield target.id, value
    elif isinstance(target, ast.Tuple | ast.List):
        parts = value.elts if isinstance(value, ast.Tuple | ast.List) else []
        parts = parts if len(parts) == len(target.elts) else [value] * len(target.elts)
        for each, part in zip(target.elts, parts, strict=True):
            yield from _pairs(each, part)
