"""What `read_mesh` has seen of a source, so that the geometry opens as it was read ever after."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dolfinx_hdgpgd.gmsh_process.constants import Variables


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


@dataclass(eq=False)
class Record:
    """A source as it was read. Its first `GmshSession` fills it in, on rank 0.

    Attributes:
        files: The contents of each file that was read.
        missing: The files that were looked for in vain.
        function: The `GmshFunction`, if the source is a function.
        first: The shape that they gave, by which a change in anything else is noticed.
    """

    files: dict[Path, bytes] = field(default_factory=dict, repr=False)
    missing: set[Path] = field(default_factory=set)
    function: Any = None
    first: FirstShape | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"function": None}  # a closure's variables exist only in this process

    @property
    def variables(self) -> Variables:
        """The names in the source. A saved mesh has none."""
        return self.first.variables if self.first else Variables()

    def read(self, path: Path) -> bytes:
        """The contents that a file had when it was first asked for."""
        if path not in self.files and path not in self.missing and path.is_file():
            self.files[path] = path.read_bytes()
        if path not in self.files:
            self.missing.add(path)
            raise FileNotFoundError(f"there is no file {path}")
        return self.files[path]
