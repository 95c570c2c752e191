"""The tokens and the statements of a .geo script, as Gmsh's lexer reads them."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from dolfinx_hdgpgd.core.errors import HDGPGDError

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[Ee][-+]?[0-9]+)?"
# A row of numbers is one token, since a view may have millions of them.
_TOKEN = re.compile(
    rf"""(?P<gap>(?:[ \t\n\f\xa0]+|//[^\n]*|/\*.*?\*/)*+)
    (?:(?P<text>"[^"]*"|'[^']*'|[A-Za-z_][A-Za-z_0-9]*|{_NUMBER}(?:,[ ]?-?{_NUMBER})*
        |\+\+|--|[-+*/=!<>]=|(?!/\*)[!#-&(-~])
    |(?P<unclosed>["']|/\*)|(?P<illegal>.)|\Z)""",
    re.DOTALL | re.VERBOSE,
)
_DEPTHS = dict.fromkeys("([{", 1) | dict.fromkeys(")]}", -1)
ASSIGNMENTS = ("=", "+=", "-=", "*=", "/=")


@dataclass(slots=True)
class Token:
    """A word, a string with its quotes, a number or an operator.

    Attributes:
        text: The token. An empty one has been dropped.
        gap: The space before it. It has the script's line ends, by which Gmsh finds its way back
            in a loop or a macro.
        path: The script.
        line: The line in which it starts.
        before: Code to insert before it.
        after: Code to insert after it.
    """

    text: str
    gap: str
    path: Path
    line: int
    before: str = ""
    after: str = ""

    def __str__(self) -> str:
        return self.gap + self.before + self.text + self.after

    @property
    def is_word(self) -> bool:
        """Whether it is a name or one of Gmsh's keywords."""
        return self.text.isidentifier()

    @property
    def is_string(self) -> bool:
        """Whether it is in quotes."""
        return self.text.startswith(('"', "'"))

    @property
    def place(self) -> str:
        """The file and the line, for messages."""
        return f"{self.path}, line {self.line}"


def tokenise(text: str, path: Path) -> list[Token]:
    """The tokens of a script, without its comments. The last one is empty."""
    if "\0" in text:
        raise HDGPGDError(f"{path} is not a text file in UTF-8. Save it as UTF-8.")
    tokens, line = [], 1
    for match in _TOKEN.finditer(text):
        gap, breaks = match["gap"], match["gap"].count("\n")
        if "/" in gap or not gap.isascii():
            gap = " " + "\n" * breaks
        token = Token(match["text"] or "", gap, path, line + breaks)
        line = token.line + token.text.count("\n")
        if match["unclosed"]:
            raise HDGPGDError(f"{token.place}: {match['unclosed']} is never closed. Is it cut off?")
        if match["illegal"]:
            raise HDGPGDError(
                f"{token.place}: Gmsh accepts {match['illegal']!a} only in strings and comments."
            )
        tokens.append(token)
    return tokens


def statements(tokens: list[Token]) -> Iterator[list[Token]]:
    """The statements. `If (...)`, `Else`, `For ...`, `EndFor` and the like are one each."""
    start, depth, assigns = 0, 0, False
    for index, token in enumerate(tokens):
        first, following = tokens[start].text, tokens[min(index + 1, len(tokens) - 1)]
        depth += _DEPTHS.get(token.text, 0)
        if depth > 0:
            continue
        assigns |= token.text in ASSIGNMENTS
        if (
            token.text == ";"
            or first in ("Else", "EndIf", "EndFor", "Return")
            or (first in ("If", "ElseIf", "For") and token.text in (")", "]", "}"))
            or (first in ("Macro", "Function") and index > start and following.text != "(")
            or (token.text == "}" and not assigns and following.is_word)  # as after an Extrude
        ):
            yield tokens[start : index + 1]
            start, depth, assigns = index + 1, 0, False
    if start < len(tokens):
        yield tokens[start:]


def depths(tokens: Iterable[Token]) -> Iterator[int]:
    """How many brackets are open after each token."""
    depth = 0
    for token in tokens:
        depth += _DEPTHS.get(token.text, 0)
        yield depth


def through_brackets(tokens: list[Token]) -> list[Token]:
    """The tokens up to the one that closes the first bracket, or else all of them."""
    pairs = enumerate(zip(tokens, depths(tokens), strict=True))
    ends = (i + 1 for i, (token, depth) in pairs if depth == 0 and token.text in _DEPTHS)
    return tokens[: next(ends, None)]
