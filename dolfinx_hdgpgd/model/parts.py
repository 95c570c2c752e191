"""The spatial parts of a model: its mesh with the mapping, and its modes in memory or on file."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError, unknown_name
from dolfinx_hdgpgd.core.parallel import Array, Communicator, Serial, total
from dolfinx_hdgpgd.model.archive import Archive
from dolfinx_hdgpgd.parametric.online_rom import ParametricFunction
from dolfinx_hdgpgd.parametric.separated import Separated

VARIABLES = ("velocity", "pressure", "mixed", "trace")
# A variable of more numbers than this (1 GiB) is read anew for each query, mode by mode.
_MOST_KEPT = 2**27


@dataclass(frozen=True, eq=False)
class Shapes:
    """This rank's cells, for every value of the parameters. Making one is collective.

    Attributes:
        comm: The ranks over which the cells are spread. A rank may have none.
        cell_ids: (cells,). Over all ranks they are 0, 1, 2, ... in some order, and a cell has the
            same id however the mesh is partitioned.
        order: The degree of the equispaced Lagrange element, in Basix's ordering, of `nodes`.
        nodes: (1 + displacements, cells, nodes, dim): the reference position, then each
            displacement. Cells may have either orientation.
        factors: Has a component for each entry of `nodes`, the first being 1. The deformed
            nodes are Σ_k factors(μ)[k] nodes[k].
        boundary_tags: (cells, dim + 1): the tag of each facet on the boundary or on a thin wall,
            and -1 for the others. Facet i is opposite vertex i.
        boundary_names: The number of each named boundary, which is its tag where no other overlaps.
        axisymmetric: Whether x is an axis of revolution, and y the radius.
        boundary_groups: All the tags of each boundary, by its name and by its number. It is None
            for a file of format 1.
        cell_count: The number of cells on all ranks.
    """

    comm: Communicator
    cell_ids: Array
    order: int
    nodes: Array
    factors: Separated
    boundary_tags: Array
    boundary_names: dict[str, int]
    axisymmetric: bool
    boundary_groups: dict[str | int, list[int]] | None = None
    cell_count: int = field(init=False)

    def __post_init__(self) -> None:
        # Counted now, so that one rank alone may print a model.
        object.__setattr__(self, "cell_count", int(total(self.comm, len(self.cell_ids))))

    def __getstate__(self) -> dict[str, Any]:
        if self.comm.size > 1:
            raise HDGPGDError("This model is spread over ranks. Save it, and copy a loaded one.")
        return vars(self) | {"comm": Serial()}

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.nodes.shape[-1]

    @property
    def groups(self) -> dict[str | int, list[int]]:
        """`boundary_groups`, or what a file of format 1 tells of them."""
        if self.boundary_groups is not None:
            return self.boundary_groups
        named = {name: [tag] for name, tag in self.boundary_names.items()}
        tags = np.unique(self.boundary_tags[self.boundary_tags >= 0]).tolist()
        return {**named, **{tag: [tag] for tag in tags}}

    def tags_of(self, boundary: str | int | tuple) -> list[int]:
        """The tags of the boundary with this name or number, or of a tuple of those."""
        groups = self.groups
        keys = boundary if isinstance(boundary, tuple | list) and boundary else (boundary,)
        for key in keys:
            is_key = isinstance(key, str | np.integer | int) and not isinstance(key, bool)
            if not is_key or key not in groups:
                raise unknown_name("boundary", key, groups)
        return sorted({tag for key in keys for tag in groups[key]})

    def label(self, tag: int) -> str:
        """The names of the boundaries that a tag is part of, or else its number."""
        names = [key for key, tags in self.groups.items() if isinstance(key, str) and tag in tags]
        return " / ".join(names) or f"tag {tag}"

    def deformed(self, point: Array) -> Array:
        """The nodes of the shape at `point`, (cells, nodes, dim)."""
        return np.tensordot(self.factors(point[None])[0], self.nodes, 1)


@dataclass(frozen=True, eq=False)
class Modes:
    """The flow in this rank's cells: a variable is Σ_m coefficients(μ)[m] variables[name][m].

    Attributes:
        degree: The degree of Basix's orthonormal (Legendre) basis on the reference cell, which
            has `basis` functions.
        variables: Arrays (modes, cells, components, basis), the most important mode first:
            "velocity" has `dim` components, "pressure" one, and "mixed" has L_ij = -ν ∂u_i/∂x_j
            at i * dim + j, then L_θθ if axisymmetric. "trace" has `dim` components and the
            nodes of the cell's facets in place of `basis`; only `StokesProblem` reads it.
        coefficients: Has a component for each mode.
    """

    degree: int
    variables: dict[str, Array]
    coefficients: ParametricFunction

    @property
    def count(self) -> int:
        """The number of modes."""
        return self.coefficients.weights.shape[1]

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of a variable's array."""
        return self.variables[name].shape

    def mode(self, name: str, index: int) -> Array:
        """One mode of a variable, (cells, components, basis)."""
        return self.variables[name][index]

    def combine(self, name: str, weights: Array, cells: Array | None = None) -> Array:
        """Σ_m weights[..., m] variables[name][m], in `cells` or in all of them."""
        modes = self.variables[name]
        if cells is not None and 4 * len(cells) < modes.shape[1]:  # few enough to be worth a copy
            return np.tensordot(weights, modes[:, cells], 1)
        combined = np.tensordot(weights, modes, 1)
        return combined if cells is None else combined[..., cells, :, :]

    def first(self, count: int) -> Self:
        """The leading modes."""
        return replace(
            self,
            variables={name: modes[:count] for name, modes in self.variables.items()},
            coefficients=self.coefficients.with_weights(self.coefficients.weights[:, :count]),
        )


@dataclass(frozen=True, eq=False)
class StoredModes(Modes):
    """Modes whose `variables` hold only what has been read from the `archive` so far.

    Attributes:
        cells: The ids of the cells that they cover, or None for all.
    """

    archive: Archive
    cells: Array | None = None
    _last_part: dict[bytes, Self] = field(default_factory=dict, init=False)

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of a variable's array."""
        _, cells, *rest = self.archive.shape(f"modes/{name}")
        return self.count, cells if self.cells is None else len(self.cells), *rest

    def mode(self, name: str, index: int) -> Array:
        """One mode of a variable, (cells, components, basis)."""
        if name in self.variables:
            return super().mode(name, index)
        mode = self.archive.read(f"modes/{name}", index)
        return mode if self.cells is None else mode[self.cells]

    def combine(self, name: str, weights: Array, cells: Array | None = None) -> Array:
        """Σ_m weights[..., m] mode(name, m), in `cells` or in all of them."""
        if name not in self.variables:
            shape = self.shape(name)
            if math.prod(shape) > _MOST_KEPT:
                chosen = slice(None) if cells is None else cells
                combined = np.zeros(weights.shape[:-1] + self.mode(name, 0)[chosen].shape)
                for index in range(self.count):
                    mode = self.mode(name, index)[chosen]
                    combined += np.multiply.outer(weights[..., index], mode)
                return combined
            modes = np.empty(shape)
            for index in range(self.count):
                modes[index] = self.mode(name, index)
            self.variables[name] = modes
        return super().combine(name, weights, cells)

    def part(self, cells: Array) -> Self:
        """The modes of some cells, such as one rank's. The last such part is remembered."""
        if (found := self._last_part.get(key := cells.tobytes())) is None:
            self._last_part.clear()
            found = self._last_part[key] = replace(self, variables={}, cells=cells.copy())
        return found
