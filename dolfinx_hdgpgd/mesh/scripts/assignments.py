"""Making the variables of a .geo script settable, and its assignments traceable.

Gmsh lets a caller preset a variable, but a plain assignment overwrites it. So each assignment stays
as it is, and is followed by a line of trace and a slot for the caller's value.
"""

from dataclasses import dataclass, field
from itertools import pairwise

from dolfinx_hdgpgd.gmsh_process import constants
from dolfinx_hdgpgd.gmsh_process.constants import Assignment
from dolfinx_hdgpgd.gmsh_process.geo_script import EVERY_NAME, TRACE, slot
from dolfinx_hdgpgd.mesh.scripts.tokens import ASSIGNMENTS, Token, depths, through_brackets

_NEW_TAGS = {f"new{kind}" for kind in ("reg", "p", "l", "c", "ll", "cl", "s", "sl", "v", "f")}
_NUMBER = "hdgpgd_number"


@dataclass
class _Scope:
    """An open If, For or Macro, and the names that its conditions read."""

    kind: str
    reads: set[str] = field(default_factory=set)


class GeoVariables:
    """The variables of a script. It is shown each statement in turn, included files' too.

    Attributes:
        assignments: The traced assignments, by their number in the trace.
        words: The names in the statements.
    """

    def __init__(self) -> None:
        self.assignments: list[Assignment] = []
        self.words: set[str] = set()
        self._blocks: list[_Scope] = []
        self._used: set[str] = set()
        self._declared: set[str] = set()
        self._unfit: dict[str, str] = {}

    @property
    def unfit(self) -> dict[str, str]:
        """Why some names are no constants. The script's declaration outweighs any reason."""
        return {name: why for name, why in self._unfit.items() if name not in self._declared}

    def is_within(self, *kinds: str) -> bool:
        """Whether the last statement is in an "If", a "For" or a "Macro"."""
        return any(block.kind in kinds for block in self._blocks)

    def see(self, statement: list[Token]) -> None:
        """Take in a statement, and add the code that it needs to its tokens."""
        texts = [token.text for token in statement]
        first, second = texts[0], "".join(texts[1:2])
        is_assignment = statement[0].is_word and second in ASSIGNMENTS and texts[-1] == ";"
        reads = self._reads(statement[2:] if is_assignment else statement)
        if is_assignment:
            self.words.add(first)
            self._assign(statement, reads)
        elif first == "DefineConstant":
            reads = self._declare(statement)
        elif first == "Delete" and second in ("All", "Variables"):
            statement[-1].after += slot(EVERY_NAME)
        elif first in ("If", "For", "Macro", "Function"):
            self._blocks.append(_Scope(first.replace("Function", "Macro")))
        elif first in ("EndIf", "EndFor", "Return") and self._blocks:
            self._blocks.pop()
        elif texts[1:3] == ["(", ")"] or (second == "[" and "." not in texts):
            self._unfit.setdefault(first, constants.IS_LIST)
        if first in ("If", "ElseIf") and self._blocks:
            self._blocks[-1].reads |= reads
        if first == "For" and statement[1:] and statement[1].is_word:
            self._unfit.setdefault(second, constants.IS_LOOP_INDEX)
        self._used |= reads

    def _reads(self, tokens: list[Token]) -> set[str]:
        """The names whose values are used. That excludes options, and questions of existence."""
        reads, texts = set(), ["", "", *(token.text for token in tokens), ""]
        for index, token in enumerate(tokens):
            if token.is_word and texts[index + 1] != ".":
                self.words.add(token.text)
                if texts[index] != "Exists":
                    reads.add(token.text)
                if texts[index + 3] in ("++", "--"):
                    self._unfit.setdefault(token.text, constants.IS_COUNTER)
        return reads

    def _assign(self, statement: list[Token], reads: set[str]) -> None:
        target, operator, *value, end = statement
        name, texts = target.text, [token.text for token in value]
        is_tested = any(name in block.reads for block in self._blocks)
        if "DefineNumber" in texts and operator.text == "=":
            self._define_number(statement, through_brackets(value[texts.index("DefineNumber") :]))
        elif operator.text != "=" or name in reads or is_tested:
            if self.is_within("For", "Macro"):
                self._unfit.setdefault(name, constants.IS_COUNTER)
            clamps = is_tested or not {"Min", "Max", "?"}.isdisjoint(texts)
            assignment = Assignment(name, _place(target), "clamps" if clamps else "updates")
            end.after += self._trace(assignment, name)
        elif texts[:1] == ["{"] and "," in "".join(texts):
            self._unfit.setdefault(name, constants.IS_LIST)
        elif _NEW_TAGS & reads or any(b == "{" and a != "~" for a, b in pairwise(texts)):
            self._unfit.setdefault(name, constants.IS_TAG)
        else:
            end.after += self._set(target, name)

    def _define_number(self, statement: list[Token], call: list[Token]) -> None:
        """In `a = 2 * DefineNumber[3]`, the constant is the 3, as in Gmsh's own window."""
        target = statement[0]
        self._declared.add(target.text)
        code = " ".join(token.before + token.text + token.after for token in call)
        target.before += (
            f"{_NUMBER} = {code};{self._set(target, _NUMBER)}{_published(call, _NUMBER)} "
        )
        for token in call:
            token.text = token.before = token.after = ""
        call[0].text = _NUMBER

    def _declare(self, statement: list[Token]) -> set[str]:
        """Trace a DefineConstant, which keeps a preset value. Returns the names that it reads."""
        texts, rest = [token.text for token in statement] + [""], []
        for index, (token, depth) in enumerate(zip(statement, depths(statement), strict=True)):
            starts_entry = depth == 1 and token.is_word and texts[index - 1] in ("[", ",")
            if starts_entry and texts[index + 1] in ("=", ",", "]"):
                self._declared.add(token.text)
                assignment = Assignment(token.text, _place(token), "declares")
                statement[-1].after += self._trace(assignment, token.text)
                if texts[index + 2 : index + 3] == ["{"]:
                    options = through_brackets(statement[index + 2 :])
                    statement[-1].after += _published(options, token.text)
            else:
                rest.append(token)
        return self._reads(rest)

    def _set(self, target: Token, variable: str) -> str:
        name = target.text
        follows_use = name in self._used or self.is_within("For", "Macro")
        assignment = Assignment(name, _place(target), "sets", follows_use)
        return self._trace(assignment, variable) + slot(name, variable)

    def _trace(self, assignment: Assignment, variable: str) -> str:
        """Code that is harmless whether the variable is a number, a list or a string."""
        self.assignments.append(assignment)
        value = f"GetForced({variable}, 0), GetForced({variable}, 1)"
        return f" {TRACE}[] += {{{len(self.assignments) - 1}, #{variable}[], {value}}};"


def _published(options: list[Token], variable: str) -> str:
    """Code that gives GetNumber the variable's value, if these bracketed `options` name it."""
    texts, levels = [token.text for token in options], list(depths(options))
    if "Name" not in texts:
        return ""
    start = texts.index("Name") + 1
    ends = (
        n for n in range(start, len(texts)) if levels[n] < 1 or (levels[n], texts[n]) == (1, ",")
    )
    name = " ".join(texts[start : next(ends, None)])
    is_number = f"GetForced({variable}, 0) == GetForced({variable}, 1)"
    return f" If ({is_number}) SetNumber({name}, {variable}); EndIf "


def _place(token: Token) -> str:
    return f"line {token.line} of {token.path.name}"
