"""The commands of a .geo script that are refused or skipped, wherever they stand."""

import re
from dataclasses import replace
from itertools import pairwise

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.mesh.scripts.tokens import Token, depths, through_brackets

_RUNS_CODE = {
    "SystemCall", "NonBlockingSystemCall", "OnelabRun", "ExternalProcess", "Plugin",
    "StringToName", "S2N",
}  # fmt: skip
_RESUMED_AFTER = {"For", "Macro", "Function", "Call", "Include", "Merge", "MergeWithBoundingBox"}
_LONGEST_LINE = 4000  # half of what Gmsh reads at once
_STRUCTURES = re.compile(r"Transfinite|TransfQuadTri|Recombine|Layers|QuadTri[A-Z]\w*")


def disarm(tokens: list[Token]) -> list[list[Token]]:
    """Drop the commands that write files, and refuse those that may run programs.

    Gmsh reserves few of their names, so a variable may be called `Save` or `System`.

    Returns:
        The expression for each file that is no longer written.
    """
    tokens, unwritten = _kept(tokens), []
    for index, token in enumerate(tokens[:-1]):
        if tokens[index - 1].text in ("Macro", "Function", "Call"):
            continue
        if token.text == "Printf":
            command = _command(tokens, index)
            rest = command[len(through_brackets(command)) :]
            if rest and rest[0].text in (";", ">"):  # or else Gmsh reports the error
                unwritten.append([replace(each) for each in rest[:-1] if each.text != ">"])
                _drop(rest[:-1] if any(each.text in ("++", "--") for each in command) else command)
        elif token.text in ("Save", "Print", "CreateDir") and _is_argument(tokens[index + 1]):
            command = _command(tokens, index)
            unwritten.append([replace(each) for each in command[1:-1]])
            _drop(command)
    kept = _kept(tokens)
    for index, token in enumerate(kept[:-1]):
        following = kept[index + 1]
        if (
            token.text in _RUNS_CODE
            or (token.text == "System" and _is_argument(following))
            or (token.text == "Solver" and following.text in (".", "["))
            or (token.text == "General" and _sets_file_name(_command(kept, index)))
        ):
            word = "".join(each.text for each in kept[index : index + 3])
            raise HDGPGDError(
                f"{token.place}: {word if following.text == '.' else token.text} can run programs "
                "or write files, so it is not allowed here. Remove it, or mesh the script with "
                "Gmsh and read the .msh file."
            )
    return [each for each in unwritten if each]


def check_resumptions(statements: list[list[Token]], text: str) -> None:
    """Refuse a script, whose copy is `text`, that Gmsh would resume in the middle of a statement.

    After a loop, a macro or an included file, it reads on from the next line. Whatever stood there
    inside a string or a statement would run unchecked.
    """
    lines, jump = text.split("\n"), None
    for statement in statements:
        end = statement[-1].line + statement[-1].text.count("\n")
        is_cut = jump is not None and statement[0].line == jump.line < end
        words = [token for token in statement if token.text in _RESUMED_AFTER]
        if words and not is_cut:
            jump = replace(words[0], line=end)
            is_cut = len("".join(lines[end - 1 : end]).encode(errors="replace")) > _LONGEST_LINE
        if is_cut and jump:
            raise HDGPGDError(
                f"{jump.place}: after {jump.text}, Gmsh reads on from the next line. Put it on a "
                "line of its own."
            )


def skip_structures(tokens: list[Token]) -> None:
    """Drop the commands that ask for a structured mesh.

    An extrusion along the normals, which has no vector, keeps them: they give its thickness.
    """
    end_of_layers = 0
    for index, token in enumerate(tokens):
        if token.text == "Extrude":
            first = through_brackets(tokens[index + 1 :])
            if any(each.text == "Layers" for each in first):
                end_of_layers = index + len(first)
        is_structure = _STRUCTURES.fullmatch(token.text) and tokens[index - 1].text != "."
        if is_structure and index >= end_of_layers:
            _drop(_command(tokens, index))


def _kept(tokens: list[Token]) -> list[Token]:
    """The tokens that have not been dropped, and the empty last one."""
    return [token for token in tokens if token.text] + tokens[-1:]


def _is_argument(token: Token) -> bool:
    return token.is_word or token.is_string


def _sets_file_name(command: list[Token]) -> bool:
    return any(a.text.endswith("FileName") and b.text == "=" for a, b in pairwise(command))


def _command(tokens: list[Token], start: int) -> list[Token]:
    """The tokens from `start` to the next semicolon outside brackets, inclusive."""
    rest = enumerate(depths(tokens[n] for n in range(start, len(tokens))), start)
    ends = (index + 1 for index, depth in rest if depth <= 0 and tokens[index].text == ";")
    return tokens[start : next(ends, None)]


def _drop(tokens: list[Token]) -> None:
    for token in tokens:
        token.text = ""
        token.gap = token.gap or " "
