"""How a mesh was made, so that its geometry can be opened and meshed again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.gmsh_process.constants import FirstShape, Variables

CAD_SUFFIXES = (".step", ".stp", ".iges", ".igs", ".brep")

type Regions = str | int | tuple[str | int, ...]
type Locators = Mapping[str, Callable[[Array], Any]]


@dataclass(frozen=True, eq=False)
class SizeField:
    """Wanted lengths of the cells' edges, which are linear in each simplex of a background mesh.

    Attributes:
        vertices: In the mesh's coordinates; shape (simplices, dim + 1, dim).
        sizes: At those vertices; shape (simplices, dim + 1).
    """

    vertices: Array
    sizes: Array


@dataclass(frozen=True, eq=False)
class Extent:
    """Where a boundary that a function locates lies on the curves of a 2D geometry.

    Attributes:
        stretches: The same on every mesh: rows of a curve's number and of two fractions of it.
        ends: The ends of stretches that are inside a curve; shape (ends, 2).
        middles: The mean of the vertices of each facet that it has on this mesh; shape (facets, 2).
    """

    stretches: Array
    ends: Array
    middles: Array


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


@dataclass(frozen=True)
class Source:
    """The arguments of `read_mesh`, and what it found. It is the same on every rank.

    Attributes:
        origin: The absolute path of the file, or the function that builds the geometry.
        order: The polynomial degree of the cells.
        size_factor: The factor on the cell sizes.
        overrides: The constants that the caller gave.
        constants: The value of every constant of the script, the program or the function.
        fluid: The regions that were kept, or None for all.
        boundaries: The functions that locate further boundaries.
        extents: Where the `boundaries` lie that the mesh was fitted to. None until that was tried.
        scale: Mesh.ScalingFactor, by which Gmsh's coordinates were multiplied.
        axes: Which of Gmsh's coordinates the mesh has: (0, 2) for a mesh in the xz plane.
        offset: A point of that plane, in Gmsh's coordinates, that is zero along `axes`.
        periodic: Pairs of boundaries whose meshes were made translates of each other.
        sizes: The cell sizes that replaced the source's own, if any.
        is_free_form: Whether the boundary has a spline, an ellipse or the like, which may have a
            tip or a bump between the nodes of a facet.
        joints: The nodes at which the curves of a 2D geometry meet, or the surfaces of a 3D one,
            in Gmsh's coordinates. Elsewhere its boundary has no corner.
        record: The geometry as it was read. Only rank 0 has it. Copies of a source share it.
    """

    origin: Path | Callable[..., Any]
    order: int | None = None
    size_factor: float = 1.0
    overrides: Mapping[str, float] = field(default_factory=dict)
    constants: Mapping[str, float] = field(default_factory=dict)
    fluid: Regions | None = None
    boundaries: Locators | None = None
    extents: Mapping[str, Extent] | None = field(default=None, compare=False, repr=False)
    scale: float = 1.0
    axes: tuple[int, ...] = (0, 1, 2)
    offset: tuple[float, ...] = (0.0, 0.0, 0.0)
    periodic: tuple[tuple[str | int, str | int], ...] = ()
    sizes: SizeField | None = None
    is_free_form: bool = False
    joints: Array | None = field(default=None, compare=False, repr=False)
    record: Record = field(default_factory=Record, compare=False, repr=False)

    def __str__(self) -> str:
        if isinstance(self.origin, Path):
            return str(self.origin)
        return f"The function {getattr(self.origin, '__name__', self.origin)}"

    @property
    def has_geometry(self) -> bool:
        """Whether this is a script, a program, a function or a CAD file, and no saved mesh."""
        if not isinstance(self.origin, Path):
            return True
        return self.origin.suffix.lower() in (".geo", ".py", *CAD_SUFFIXES)

    def to_mesh(self, points: Array) -> Array:
        """Gmsh's coordinates (..., 3) as the mesh's, (..., dim)."""
        return np.asarray(points)[..., list(self.axes)] * self.scale

    def to_gmsh(self, points: Array) -> Array:
        """The mesh's coordinates (..., dim) as Gmsh's, (..., 3)."""
        return np.asarray(points) / self.scale @ np.eye(3)[list(self.axes)] + self.offset
