"""Copies of a user's Gmsh files that are plain UTF-8, and that cannot run or write anything.

Gmsh runs the shell commands in a script, takes a .msh file that is not a mesh for a script, and
runs the .opt file beside any file that it opens. So it is only ever shown these copies.
"""

import itertools
import re
import shutil
from pathlib import Path

from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.mesh.source import CAD_SUFFIXES
from dolfinx_hdgpgd.mesh.text import check_utf8, decode

_CAD_SUFFIXES = (*CAD_SUFFIXES, ".stl")
_LONGEST_STRING = 1000  # Gmsh reads the rest of a longer one as code
_MOST_FILES = 100

_STRING_OR_COMMENT = re.compile(r""""[^"]*"|'[^']*'|//[^\n]*|/\*.*?\*/|(["']|/\*)""", re.DOTALL)
# The patterns below apply to code without comments, whose strings are replaced by "number".
_START, _END, _ARGUMENT = r"(?<![A-Za-z_])", r"(?!\w)", r'(?=\s*["A-Za-z_])'
_RUNS_CODE = re.compile(
    rf"{_START}(?:System{_END}{_ARGUMENT}|Solver(?=\s*\.)|General\s*\.\s*\w*FileName|(?:SystemCall|"
    rf"NonBlockingSystemCall|OnelabRun|ExternalProcess|Plugin|StringToName|S2N){_END})"
)
_WRITES = re.compile(rf"{_START}(?:Printf{_END}|(?:Save|Print|CreateDir){_END}{_ARGUMENT})[^;]*;?")
_OPENS = re.compile(rf"{_START}(Include|Merge|MergeWithBoundingBox){_END}{_ARGUMENT}([^;]*)")
_SETS_STRING = re.compile(r"(?<![\w.])([A-Za-z_]\w*)\s*=(?!=)(?=([^;]*))")
_DEFINES_NUMBER = re.compile(r"(?<![\w.])([A-Za-z_]\w*)(\s*=[^;=]*?)(DefineNumber\s*[\[(][^;]*)")
_MESHES = re.compile(
    r"(?<![\w.])(?:(?:Mesh|SetOrder|PartitionMesh)\s+\w+|(?:Refine|Recombine)Mesh|"
    r"OptimizeMesh[^;]*)\s*;"
)
_STRUCTURES = re.compile(
    r"(?<![\w.])(?:Transfinite|TransfQuadTri|Recombine|Layers|QuadTri[A-Z]\w*)\b[^;]*;"
)
_READS = re.compile(r'((?:ShapeFromFile|ListFromFile|FileExists)\s*[(\[]|FileName\s*=)\s*"(\d+)"')
_SETS_SIZE = re.compile(
    r"(Mesh\s*\.\s*(?:MeshSize|CharacteristicLength)Factor\s*=)(?![^;]*Mesh\s*\.\s*\w*Factor)([^;]*)"
)


class GmshInput:
    """Makes the copies in `folder`. If `unstructured`, scripts lose their structured meshes.

    Attributes:
        originals: The file that each copy was made from.
        words: The identifiers in the scripts.
        constants: Those of them that DefineConstant or DefineNumber declares.
        group_names: The name of each group of the meshes, by its dimension and number.
    """

    def __init__(self, folder: Path, unstructured: bool = False) -> None:
        self._unstructured = unstructured
        self._folder = folder
        self.originals: dict[Path, Path] = {}
        self.words: set[str] = set()
        self.constants: set[str] = set()
        self.group_names: dict[tuple[int, int], str] = {}
        self._texts: dict[str, str | None] = {}

    def copy(self, path: Path) -> Path:
        """The copy of a script, a mesh or a CAD file."""
        suffix = path.suffix.lower()
        if suffix in (".geo", ".pos"):
            return self.script(path)
        if suffix == ".msh":
            return self.mesh(path)
        if suffix == ".unv":
            copy = self._name(path, suffix)
            copy.write_bytes(decode(path.read_bytes()).encode(errors="replace") + b"\n")
            return copy
        return shutil.copyfile(path, self._name(path, suffix))

    def mesh(self, path: Path) -> Path:
        """The copy of a .msh file, which is checked to be a whole mesh."""
        data = path.read_bytes()
        if not re.search(rb"\$MeshFormat\s+[\d.]+\s+1\s", data[:4096]):
            data = decode(data).encode(errors="surrogateescape")
            if b"$PhysicalNames" in data:
                check_utf8(data[: data.find(b"$EndPhysicalNames")], path, 1)
        header = re.match(
            rb"\s*(?:\$Comments.*?\$EndComments\s*)?(?=\$MeshFormat)", data, re.DOTALL
        )
        if not header:
            raise HDGPGDError(
                f"{path} is not a Gmsh mesh: it does not begin with $MeshFormat. Save it from Gmsh "
                "as MSH 4.1 or 2.2. If it is a script, name it .geo."
            )
        if b"$EndElements" not in data or not re.search(rb"\$End\w+\s*$", data[-4096:]):
            raise HDGPGDError(
                f"{path} is cut off, or holds no elements. Copy it again, or mesh and save it anew."
            )
        names = data[: max(data.find(b"$EndPhysicalNames"), 0)]
        for dim, group, name in re.findall(rb'(?m)^\s*(\d)\s+(\d+)\s+"(.*)"', names):
            self.group_names[int(dim), int(group)] = name.decode(errors="replace")
        copy = self._name(path, ".msh")
        copy.write_bytes(data[header.end() :] + b"\n")
        return copy

    def script(self, path: Path) -> Path:
        """The copy of a .geo file. Its lines keep their numbers."""
        copy = self._name(path, ".geo")
        code, strings = _split(decode(path.read_bytes()), path)

        def literal(text: object) -> str:
            strings.append(str(text))
            return f'"{len(strings) - 1}"'

        def open_copy(match: re.Match[str]) -> str:
            name = self._text(match[2], strings)
            if name is None:
                raise HDGPGDError(
                    f"{_place(path, match)}: give {match[1]} a plain file name, or a StrCat of "
                    "strings that are set once."
                )
            other = path.parent / name
            if not other.is_file():
                raise HDGPGDError(f"{_place(path, match)}: there is no file {other}.")
            return match[1] + _blank(match) + literal(self._opened(other, match))

        def restore(match: re.Match[str]) -> str:
            text = strings[int(match[1])]
            data = text.encode(errors="surrogateescape")
            if not text.isascii():
                check_utf8(data, path, _line(match))
            if len(data) > _LONGEST_STRING or ('"' in text and "'" in text):
                raise HDGPGDError(f"{_place(path, match)}: Gmsh cannot read the string {text!r}.")
            return f"'{text}'" if '"' in text else f'"{text}"'

        code = _WRITES.sub(_blank, code)
        if match := _RUNS_CODE.search(code):
            raise HDGPGDError(
                f"{_place(path, match)}: {match[0]} can run programs or write files, so it is not "
                "allowed here. Remove it, or mesh the script with Gmsh and read the .msh file."
            )
        self.words.update(re.findall(r"[A-Za-z_]\w*", code))
        for declaration in re.findall(r"DefineConstant[^;]*", code):
            self.constants.update(re.findall(r"(\w+)\s*=(?!=)", declaration))
        folder = path.parent.absolute()
        code = re.sub(r"\bCurrentDir(ectory)?\b", lambda _: literal(f"{folder}/"), code)
        for name, value in _SETS_STRING.findall(code):
            self._texts[name] = None if name in self._texts else self._text(value, strings)
        code = _OPENS.sub(open_copy, code)
        code = _READS.sub(lambda match: match[1] + literal(folder / strings[int(match[2])]), code)
        code = _STRUCTURES.sub(_blank, code) if self._unstructured else code
        code = _DEFINES_NUMBER.sub(self._declare, code)
        code = _MESHES.sub(r"If (GetNumber('meshing')) \g<0> EndIf ", code)
        code = re.sub(r"\bExit\b[^;]*", "Abort", code)
        # The caller's size factor multiplies the script's own, rather than giving way to it.
        code = _SETS_SIZE.sub(r"\1 GetNumber('size_factor') * (\2)", code)
        text = re.sub(r'"(\d+)"', restore, code) + "\n"
        copy.write_bytes(text.encode(errors="surrogateescape"))
        return copy

    def _declare(self, match: re.Match[str]) -> str:
        """Let a given constant replace a DefineNumber, and keep the value where it can be found."""
        name, assignment, rest = match.groups()
        depths = itertools.accumulate((each in "[(") - (each in "])") for each in rest)
        ends = (i + 1 for i, depth in enumerate(depths) if depth == 0 and rest[i] in "])")
        end = next(ends, len(rest))
        self.constants.add(name)
        value = f"GetNumber('given/{name}', {rest[:end]})"
        return f"declared__{name} = {value}; {name}{assignment} declared__{name}{rest[end:]}"

    def _text(self, expression: str, strings: list[str]) -> str | None:
        """The value of an expression that only joins known strings, or else None."""
        parts = []
        for token in re.findall(r'"\d+"|\w+|[^\s,()\[\]]', expression):
            if token.startswith('"'):
                parts.append(strings[int(token[1:-1])])
            elif token != "StrCat":
                if (text := self._texts.get(token)) is None:
                    return None
                parts.append(text)
        return "".join(parts) if parts else None

    def _opened(self, path: Path, command: re.Match[str]) -> Path:
        if command[1] == "Include":
            return self.script(path)
        kinds = (".geo", ".msh", ".pos", *_CAD_SUFFIXES)
        if path.suffix.lower() not in kinds:
            raise HDGPGDError(f"A script cannot merge {path}. It may merge: {', '.join(kinds)}.")
        return self.copy(path)

    def _name(self, path: Path, suffix: str) -> Path:
        if len(self.originals) >= _MOST_FILES:
            raise HDGPGDError(f"{path} includes itself, or is one of over {_MOST_FILES} files.")
        copy = self._folder / f"input{len(self.originals)}{suffix}"
        self.originals[copy] = path
        return copy


def _split(text: str, path: Path) -> tuple[str, list[str]]:
    """A script's code, with "n" for string n and without comments, and its strings."""
    if "\0" in text:
        raise HDGPGDError(f"{path} is not a text file in UTF-8. Save it as UTF-8.")
    strings = []

    def replace(match: re.Match[str]) -> str:
        if match[1]:
            raise HDGPGDError(f"{_place(path, match)}: {match[1]} is never closed. Is it cut off?")
        if match[0].startswith("/"):
            return _blank(match)
        strings.append(match[0][1:-1])
        return f'"{len(strings) - 1}"'

    code = _STRING_OR_COMMENT.sub(replace, text)
    code = code.replace("\N{NO-BREAK SPACE}", " ")
    if stray := re.search(r"[^\t\n\f -~]", code):
        raise HDGPGDError(
            f"{_place(path, stray)}: Gmsh accepts {stray[0]!a} only in strings and comments."
        )
    return code, strings


def _blank(match: re.Match[str]) -> str:
    return " " + "\n" * match[0].count("\n")


def _line(match: re.Match[str]) -> int:
    return match.string.count("\n", 0, match.start()) + 1


def _place(path: Path, match: re.Match[str]) -> str:
    return f"{path}, line {_line(match)}"
