"""Copies of a user's Gmsh files that are plain UTF-8, and that cannot run or write anything.

Gmsh runs the shell commands in a script, takes a .msh file that is not a mesh for a script, and
runs the .opt file beside any file that it opens. So it is only ever shown these copies.
"""

import itertools
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.gmsh_process.geo_script import GeoScript
from dolfinx_hdgpgd.mesh.formats.foreign import check_med, checked_unv
from dolfinx_hdgpgd.mesh.formats.msh import checked_msh, physical_names
from dolfinx_hdgpgd.mesh.formats.text import check_utf8, decode
from dolfinx_hdgpgd.mesh.scripts.assignments import GeoVariables
from dolfinx_hdgpgd.mesh.scripts.commands import check_resumptions, disarm, skip_structures
from dolfinx_hdgpgd.mesh.scripts.tokens import Token, statements, through_brackets, tokenise
from dolfinx_hdgpgd.mesh.source import CAD_SUFFIXES

_MERGED_SUFFIXES = (".geo", ".msh", ".pos", *CAD_SUFFIXES, ".stl")
_LONGEST_STRING = 1000  # Gmsh reads the rest of a longer one as code
_MOST_FILES = 100
_SIZE_FACTORS = {"MeshSizeFactor", "CharacteristicLengthFactor"}
_EXITED = "hdgpgd_exited"


class GmshInput:
    """Makes the checked copies of a source's files.

    Args:
        folder: Where they go.
        read: Gives the bytes of a user's file.
        unstructured: Whether scripts lose their structured meshes.

    Attributes:
        originals: The file that each copy was made from.
        group_names: The name of each group of the meshes, by its dimension and number.
    """

    def __init__(self, folder: Path, read: Callable[[Path], bytes], unstructured: bool) -> None:
        self._folder, self._read, self._unstructured = folder, read, unstructured
        self.originals: dict[Path, Path] = {}
        self._variables = GeoVariables()
        self.group_names: dict[tuple[int, int], str] = {}
        self._templates: dict[Path, str] = {}
        self._texts: dict[str, str | None] = {}
        self._set_in_macro: set[str] = set()
        self._scaled = set(_SIZE_FACTORS)  # the names whose values have the caller's size factor
        self._may_have_exited = False
        self._unwritten: list[list[Token]] = []  # the names of the files that scripts would write

    def prepare(self, path: Path) -> GeoScript:
        """Copy a script, a mesh or a CAD file, and all that it opens."""
        copy, names = self._copy(path), self._variables
        return GeoScript(copy, self._templates, names.assignments, names.unfit, names.words)

    def _copy(self, path: Path) -> Path:
        suffix = path.suffix.lower()
        if suffix in (".geo", ".pos"):
            return self._script(path)
        data = self._read(path)
        if suffix == ".msh":
            data = checked_msh(path, data)
            self.group_names |= physical_names(data)
        elif suffix == ".unv":
            data = checked_unv(path, data)
        elif suffix == ".med":
            check_med(path)
        copy = self._name(path, suffix)
        copy.write_bytes(data)
        return copy

    def _script(self, path: Path) -> Path:
        """The copy of a .geo file. Its lines keep their numbers."""
        copy = self._name(path, ".geo")
        tokens = tokenise(decode(self._read(path)), path)
        if self._unstructured:
            skip_structures(tokens)
        self._unwritten += disarm(tokens)
        for token in tokens:
            if token.text in ("CurrentDir", "CurrentDirectory"):
                token.text = _quoted(f"{path.parent.absolute()}/", token)
            elif token.is_string:
                token.text = _quoted(token.text[1:-1], token)
        parts = list(statements([token for token in tokens if token.text]))
        counts = Counter(each[0].text for each in parts if each[1:] and each[1].text == "=")
        set_again, last_line = {name for name in counts if counts[name] > 1}, 0
        for statement in parts:
            # Gmsh reads the rest of a line before the file that it includes.
            if self._may_have_exited and statement[0].line > last_line > 0:
                statement[0].before += f"If (Exists({_EXITED})) Abort; EndIf "
            if self._redirect(statement, set_again):
                last_line = statement[-1].line
            elif statement[0].line > last_line:
                last_line = 0
            self._adapt(statement)
            self._note_text(statement)
            self._variables.see(statement)
        self._templates[copy] = "".join(map(str, tokens)) + "\n"
        check_resumptions(parts, self._templates[copy])
        return copy

    def _adapt(self, statement: list[Token]) -> None:
        """Leave the size of the cells, the meshing and the end of the process to the caller."""
        texts = [token.text for token in statement]
        if "=" in texts and texts[-1] == ";":
            equals = texts.index("=")
            if not self._scaled.isdisjoint(texts[equals:]):
                self._scaled.update(texts[: equals == 1])
            elif texts[:2] == ["Mesh", "."] and texts[2] in _SIZE_FACTORS:
                statement[equals].after += " GetNumber('size_factor') * ("
                statement[-1].before += ")"
        elif texts[-1] == ";" and (
            texts[0] in ("RefineMesh", "RecombineMesh", "OptimizeMesh")
            or (texts[0] in ("Mesh", "SetOrder", "PartitionMesh") and texts[1] != ".")
        ):
            statement[0].before += "If (GetNumber('meshing')) "
            statement[-1].after += " EndIf "
        if texts[0] == "Exit" and texts[1:] and (texts[1] == ";" or texts[1][:1].isalnum()):
            self._may_have_exited = True
            _replace(_command(statement), f"{_EXITED} = 1; Abort")

    def _redirect(self, statement: list[Token], set_again: set[str]) -> bool:
        """Point a statement to the copies of the files that it opens. Returns whether it merges."""
        unknown = set_again if self._variables.is_within("For", "Macro") else set()
        merges = False
        for index, (token, following) in enumerate(itertools.pairwise(statement)):
            if token.text in ("Include", "Merge", "MergeWithBoundingBox"):
                if following.is_word or following.is_string:
                    self._merge(_command(statement[index:]), unknown)
                    merges = True
            elif token.text in ("ShapeFromFile", "ListFromFile", "FileExists"):
                self._locate(through_brackets(_command(statement[index:]))[2:-1], unknown)
            elif token.text == "FileName" and following.text == "=" and index:
                self._locate(_command(statement[index + 2 :]), unknown)
        return merges

    def _merge(self, command: list[Token], unknown: set[str]) -> None:
        verb, name = command[0], self._text(command[1:], unknown)
        if name is None:
            raise HDGPGDError(
                f"{verb.place}: give {verb.text} a plain file name, or a StrCat of strings that "
                "are set outside any If, For or Macro."
            )
        path = verb.path.parent / name
        self._refuse_unwritten(path, verb)
        if not self._exists(path):
            if not self._variables.is_within("If", "Macro"):
                raise HDGPGDError(f"{verb.place}: there is no file {path}.")
            _replace(command, f"Error({_quoted(f'{verb.place}: there is no file {path}.', verb)})")
            return
        if verb.text != "Include" and path.suffix.lower() not in _MERGED_SUFFIXES:
            kinds = ", ".join(_MERGED_SUFFIXES)
            raise HDGPGDError(f"A script cannot merge {path}. It may merge: {kinds}.")
        copy = self._script(path) if verb.text == "Include" else self._copy(path)
        _replace(command[1:], " " + _quoted(str(copy), verb))

    def _locate(self, name: list[Token], unknown: set[str]) -> None:
        """Make the name of a file of data mean what it means beside the original script."""
        if not name:
            return
        folder, text = name[0].path.parent.absolute(), self._text(name, unknown)
        if text is None:  # only the run will tell
            code = " ".join(token.text for token in name)
            beside = f"StrCat({_quoted(f'{folder}/', name[0])}, {code})"
            _replace(name, f"StrChoice(StrCmp(StrSub({code}, 0, 1), '/'), {beside}, {code})")
            return
        path = copy = folder / text
        self._refuse_unwritten(path, name[0])
        if self._exists(path):
            copy = self._name(path, path.suffix)
            copy.write_bytes(self._read(path))
        _replace(name, _quoted(str(copy), name[0]))

    def _refuse_unwritten(self, path: Path, reader: Token) -> None:
        """What lies there is from another run, with other constants."""
        for name in self._unwritten:
            writer, text = name[0], self._text(name, set())
            is_later = writer.path == reader.path and writer.line > reader.line
            if text and not is_later and (writer.path.parent / text).resolve() == path.resolve():
                raise HDGPGDError(
                    f"{reader.place} reads {path.name}, which {writer.place} would have written. "
                    "Scripts write no files here, so build the geometry in one go."
                )

    def _exists(self, path: Path) -> bool:
        try:
            self._read(path)
        except FileNotFoundError:
            return False
        return True

    def _note_text(self, statement: list[Token]) -> None:
        """Keep the value of a string variable, as long as it is the same in every run."""
        name = statement[0].text
        if name == "DefineConstant":
            words = [token for token in statement if token.text != "{"]
            for target, equals, value, end in zip(*(words[n:] for n in range(4)), strict=False):
                if equals.text == "=" and value.is_string and end.text in (",", "]"):
                    self._texts.setdefault(target.text, value.text[1:-1])
        elif len(statement) > 2 and statement[1].text == "=":
            is_certain = not self._variables.is_within("If", "For", "Macro")
            is_known = name not in self._texts or (is_certain and name not in self._set_in_macro)
            self._texts[name] = self._text(_command(statement[2:]), set()) if is_known else None
            if self._variables.is_within("Macro"):
                self._set_in_macro.add(name)

    def _text(self, expression: list[Token], unknown: set[str]) -> str | None:
        """The value of an expression that only joins known strings, or else None."""
        parts = []
        for token in expression:
            if token.is_string:
                parts.append(token.text[1:-1])
            elif token.text not in ("StrCat", *",()[]"):
                if token.text in unknown or (text := self._texts.get(token.text)) is None:
                    return None
                parts.append(text)
        return "".join(parts) if parts else None

    def _name(self, path: Path, suffix: str) -> Path:
        if len(self.originals) >= _MOST_FILES:
            raise HDGPGDError(f"{path} includes itself, or is one of over {_MOST_FILES} files.")
        copy = self._folder / f"input{len(self.originals)}{suffix}"
        self.originals[copy] = path
        return copy


def _command(tokens: list[Token]) -> list[Token]:
    """The tokens before the first semicolon."""
    return list(itertools.takewhile(lambda token: token.text != ";", tokens))


def _replace(tokens: list[Token], code: str) -> None:
    for token in tokens:
        token.text = ""
    tokens[0].before += code


def _quoted(text: str, token: Token) -> str:
    """`text` as a string that Gmsh can read, in the place of `token`."""
    data = text.encode(errors="surrogateescape")
    check_utf8(data, token.path, token.line)
    if len(data) > _LONGEST_STRING or ('"' in text and "'" in text):
        raise HDGPGDError(f"{token.place}: Gmsh cannot read the string {text!r}.")
    return f"'{text}'" if '"' in text else f'"{text}"'
