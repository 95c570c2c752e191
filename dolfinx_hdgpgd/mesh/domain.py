"""A distributed mesh with named boundaries."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix
import dolfinx
import numpy as np

from dolfinx_hdgpgd.errors import HDGPGDError, format_position, unknown_name
from dolfinx_hdgpgd.mesh.quality import check_untangled
from dolfinx_hdgpgd.mesh.source import Source
from dolfinx_hdgpgd.parallel import Array, collective, total
from dolfinx_hdgpgd.simplex import chord_normals, lagrange

INTERIOR = -1


class Domain:
    """The reference mesh and its boundaries. Construction is collective.

    Args:
        mesh: A DOLFINx mesh of triangles in 2D or tetrahedra in 3D, of any order and ghost mode.
        facet_tags: DOLFINx mesh tags that give every exterior facet an integer, zero or above.
        names: The tag of each name, or the `physical_groups` of DOLFINx's Gmsh reader.
        groups: For physical groups that overlap, the disjoint facet tags that make up each.

    Attributes:
        mesh: The DOLFINx mesh.
        facet_tags: The facet tags.
        names: The tag of each name.
        order: The polynomial degree of the geometry.
        num_cells: The number of cells that this rank owns.
        cell_ids: A number from 0 for each cell, whatever the partition; shape (cells,).
        cell_nodes: Coordinates at the equispaced Lagrange points; shape (cells, nodes, dim).
        cell_facets: Local facet indices, facet i opposite vertex i; shape (cells, dim + 1).
        boundary_tags: The tags of `cell_facets`, -1 for interior ones; shape (cells, dim + 1).
        boundaries: The sorted tags of the exterior facets of all ranks.
        interface_tags: The tags of the interior `cell_facets`, -1 for the others and the untagged.
        interfaces: The sorted tags of the interior facets of all ranks. A tag may be in both lists.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        facet_tags: dolfinx.mesh.MeshTags,
        names: Mapping[str, Any] | None = None,
        *,
        groups: Mapping[int, Sequence[int]] | None = None,
    ) -> None:
        _check_types(mesh, facet_tags)
        self.mesh = mesh
        self.source: Source | None = None
        self.facet_tags = facet_tags
        self.comm = mesh.comm
        self.dim: int = mesh.topology.dim
        self.names = _facet_names(names, self.dim)
        self.order: int = mesh.geometry.cmaps[0].degree
        self.num_cells: int = mesh.topology.index_map(self.dim).size_local
        self.cell_nodes = self._equispaced_nodes()
        self.cell_ids = self._number_cells()
        with collective(self.comm):
            check_untangled(self.cell_nodes, self.order)

        mesh.topology.create_entities(self.dim - 1)
        mesh.topology.create_connectivity(self.dim, self.dim - 1)
        mesh.topology.create_connectivity(self.dim - 1, self.dim)
        facets = mesh.topology.connectivity(self.dim, self.dim - 1).array
        self.cell_facets: Array = facets.reshape(-1, self.dim + 1)[: self.num_cells]
        self._refuse_overlaps()
        self.boundary_tags, self.interface_tags = self._tag_facets()
        self.interfaces = [tag for tag in self._everywhere(self.interface_tags) if tag != INTERIOR]
        self.boundaries = [tag for tag in self._everywhere(self.boundary_tags) if tag != INTERIOR]
        self._groups = dict(groups or {tag: [tag] for tag in self._everywhere(facet_tags.values)})

    def __repr__(self) -> str:
        cells = self.mesh.topology.index_map(self.dim).size_global
        shape = "triangles" if self.dim == 2 else "tetrahedra"
        return f"<Domain of {cells} {shape} of order {self.order}, boundaries {self._keys()}>"

    def tags_of(self, key: str | int) -> list[int]:
        """The disjoint exterior tags that make up the boundary with this name or number."""
        tags = [tag for tag in self.all_tags_of(key) if tag in self.boundaries]
        if not tags:
            raise HDGPGDError(
                f"{key!r} is an interface inside the fluid, not a boundary. To make it a wall, cut "
                f"it out of the mesh. The boundaries are: {', '.join(map(repr, self._keys()))}."
            )
        return tags

    def all_tags_of(self, key: str | int) -> list[int]:
        """The disjoint tags that make up a group, whether on the boundary or inside the fluid."""
        group: int | None = None
        if isinstance(key, str):
            group = self.names.get(key)
        elif isinstance(key, numbers.Integral) and not isinstance(key, bool):
            group = int(key)
        if group is None or group not in self._groups:
            raise unknown_name("boundary", key, self._keys())
        return list(self._groups[group])

    def label(self, tag: int) -> str:
        """How a message refers to one of `boundaries`: its quoted name, or else its number."""
        groups = [group for group, tags in self._groups.items() if tag in tags]
        return " / ".join(repr(self._key(group)) for group in groups)

    def _key(self, group: int) -> str | int:
        return next((name for name, tag in self.names.items() if tag == group), group)

    def _keys(self) -> list[str | int]:
        exterior = set(self.boundaries)
        return [self._key(group) for group, tags in self._groups.items() if exterior & set(tags)]

    def _everywhere(self, tags: Array) -> list[int]:
        return sorted(set().union(*self.comm.allgather(np.unique(tags).tolist())))

    def _equispaced_nodes(self) -> Array:
        geometry = self.mesh.geometry
        nodes = geometry.x[:, : self.dim][geometry.dofmaps[0][: self.num_cells]]
        variant = basix.LagrangeVariant(int(geometry.cmaps[0].variant))
        if self.order <= 2 or variant == basix.LagrangeVariant.equispaced:
            return nodes
        points = lagrange(self.dim, self.order).points
        return lagrange(self.dim, self.order, variant).tabulate(0, points)[0, :, :, 0] @ nodes

    def _number_cells(self) -> Array:
        """Number the cells in the order of the input, or by position if that is not known."""
        original = self.mesh.topology.original_cell_index[: self.num_cells]
        centres = self.cell_nodes[:, : self.dim + 1].mean(axis=1)
        if len(original) != self.num_cells:
            original = np.zeros(self.num_cells)
        keys = self.comm.allgather(np.column_stack([centres, original]))
        start = sum(map(len, keys[: self.comm.rank]))
        ids = np.argsort(np.lexsort(np.concatenate(keys).T))
        return ids[start : start + self.num_cells].astype(np.int64)

    def _refuse_overlaps(self) -> None:
        """Cells may have either orientation, so an inverted one is known by its neighbours."""
        sums = dolfinx.la.vector(self.mesh.topology.index_map(self.dim - 1), self.dim)
        normals = sums.array.reshape(-1, self.dim)
        np.add.at(normals, self.cell_facets, chord_normals(self.cell_nodes, self.order))
        sums.scatter_reverse(dolfinx.la.InsertMode.add)
        sums.scatter_forward()
        centres = self._facet_centres(np.linalg.norm(normals[self.cell_facets], axis=2) > 1.5)
        if len(centres):
            raise HDGPGDError(
                f"Two cells overlap: they lie on the same side of the facet at "
                f"{format_position(centres[0])}. Mesh it again, with each region listed once."
            )

    def _tag_facets(self) -> tuple[Array, Array]:
        """`boundary_tags` and `interface_tags`."""
        # Summing over the ranks makes this independent of the ghost mode, and of which rank's
        # copy of a facet the user has tagged.
        sums = dolfinx.la.vector(self.mesh.topology.index_map(self.dim - 1), 3)
        cells, copies, tags = sums.array.reshape(-1, 3).T
        np.add.at(cells, self.cell_facets, 1)
        tagged = self.facet_tags.values >= 0
        copies[self.facet_tags.indices[tagged]] = 1
        tags[self.facet_tags.indices[tagged]] = self.facet_tags.values[tagged]
        sums.scatter_reverse(dolfinx.la.InsertMode.add)
        sums.scatter_forward()

        exterior = cells[self.cell_facets] == 1
        self._refuse_untagged(exterior & (copies[self.cell_facets] == 0))
        values = np.where(copies > 0, tags / np.maximum(copies, 1), INTERIOR).astype(np.int32)
        values = values[self.cell_facets]
        is_interface = ~exterior & (values != self._background(values[~exterior]))
        return np.where(exterior, values, INTERIOR), np.where(is_interface, values, INTERIOR)

    def _background(self, interior: Array) -> int:
        """The tag that means "unmarked" in a file that tags every facet, as DOLFIN's files do."""
        tags = self._everywhere(interior)
        if not tags or INTERIOR in tags:
            return INTERIOR
        counts = total(self.comm, np.bincount(np.searchsorted(tags, interior), minlength=len(tags)))
        return tags[counts.argmax()] if 2 * counts.max() > counts.sum() else INTERIOR

    def _facet_centres(self, chosen: Array) -> Array:
        """The sorted centres of the chosen (cells, dim + 1) facets of all ranks."""
        cells, facets = np.nonzero(chosen)
        vertices = self.cell_nodes[cells, : self.dim + 1]
        centres = (vertices.sum(axis=1) - vertices[np.arange(len(cells)), facets]) / self.dim
        centres = np.concatenate(self.comm.allgather(centres))
        return centres[np.lexsort(centres.T)]

    def _refuse_untagged(self, untagged: Array) -> None:
        centres = self._facet_centres(untagged)
        if len(centres):
            kind = "Curve" if self.dim == 2 else "Surface"
            raise HDGPGDError(
                f"{len(centres)} facets on the boundary of the mesh have no tag, for example at "
                f"{format_position(centres[0])}. Put every boundary in a "
                f"Physical {kind}. If that point is inside the fluid, the regions that meet "
                "there do not share their nodes: join them with Coherence or BooleanFragments."
            )


def _check_types(mesh: Any, facet_tags: Any) -> None:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise HDGPGDError(
            f"Domain takes a DOLFINx mesh, not {type(mesh).__name__}. For a file, use read_mesh."
        )
    shape, dim = mesh.topology.cell_name(), mesh.topology.dim
    if shape not in ("triangle", "tetrahedron"):
        raise HDGPGDError(f"The cells must be triangles or tetrahedra, but each is a {shape}.")
    if mesh.geometry.dim != dim:
        raise HDGPGDError(
            f"This mesh of triangles has {mesh.geometry.dim} coordinates. Create it with gdim=2, "
            "or open its file with read_mesh, which drops a constant z."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise HDGPGDError(f"The mesh must have float64 coordinates, not {mesh.geometry.x.dtype}.")
    if not isinstance(facet_tags, dolfinx.mesh.MeshTags):
        raise HDGPGDError(f"facet_tags must be DOLFINx MeshTags, not {type(facet_tags).__name__}.")
    if facet_tags.dim != dim - 1:
        raise HDGPGDError(
            f"facet_tags must tag facets, of dimension {dim - 1}, not entities of dimension "
            f"{facet_tags.dim}."
        )
    if facet_tags.topology is not mesh.topology._cpp_object:
        raise HDGPGDError("facet_tags were made for another mesh.")
    if not np.issubdtype(facet_tags.values.dtype, np.integer):
        raise HDGPGDError(f"facet_tags must hold integers, not {facet_tags.values.dtype}.")


def _facet_names(names: Mapping[str, Any] | None, dim: int) -> dict[str, int]:
    if names is not None and not isinstance(names, Mapping):
        raise HDGPGDError(f"names must be a dict from each name to its tag, not {names!r}.")
    found = {}
    for name, group in (names or {}).items():
        if getattr(group, "dim", dim - 1) != dim - 1:
            continue
        tag = getattr(group, "tag", group)
        if not isinstance(name, str) or not isinstance(tag, numbers.Integral):
            raise HDGPGDError(
                f"names must map each name to an integer tag, not {name!r} to {group!r}."
            )
        found[name] = int(tag)
    return found
