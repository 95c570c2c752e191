"""A distributed mesh with named boundaries and regions."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix
import dolfinx
import numpy as np

from dolfinx_hdgpgd.cells.quality import check_untangled
from dolfinx_hdgpgd.cells.simplex import lagrange
from dolfinx_hdgpgd.core.errors import HDGPGDError, unknown_name, warn
from dolfinx_hdgpgd.core.parallel import Array, collective
from dolfinx_hdgpgd.mesh.located.misfits import misfits
from dolfinx_hdgpgd.mesh.source import Extent, Regions, Source
from dolfinx_hdgpgd.mesh.tags.groups import NO_TAG, Groups
from dolfinx_hdgpgd.mesh.tags.overlaps import Overlaps
from dolfinx_hdgpgd.mesh.tags.tagging import (
    UNTAGGED,
    Tagging,
    check_locators,
    everywhere,
    facet_meshtags,
)

INTERIOR = NO_TAG


class Domain:
    """The reference mesh, with its boundaries and regions. Construction is collective.

    Args:
        mesh: A DOLFINx mesh of triangles in 2D or tetrahedra in 3D, of any order and ghost mode.
        facet_tags: DOLFINx mesh tags of zero or above. Exterior facets that have none form the
            boundary "untagged".
        names: The tag of each name, or the `physical_groups` of DOLFINx's Gmsh reader, which name
            the regions too.
        groups: For physical groups that overlap, the disjoint facet tags that make up each.
        boundaries: Further boundaries, each by a function of the coordinates, as in `read_mesh`.
        cell_tags: DOLFINx mesh tags that divide the cells into regions.
        region_names: The cell tag of each name.

    Attributes:
        mesh: The DOLFINx mesh.
        own_facet_tags: The facet tags, which `facet_tags` gives to users.
        has_stand_in: Whether a problem on this mesh has given a `Flow` on a model's other mesh.
        names: The tag of each name.
        order: The polynomial degree of the geometry.
        num_cells: The number of cells that this rank owns.
        cell_ids: A number from 0 for each cell, whatever the partition; shape (cells,).
        cell_nodes: Coordinates at the equispaced Lagrange points; shape (cells, nodes, dim).
        cell_facets: Local facet indices, facet i opposite vertex i; shape (cells, dim + 1).
        tags: The tags of `cell_facets`, -1 for untagged interior ones; shape (cells, dim + 1).
        boundary_tags: The `tags`, with -1 for all interior facets.
        boundaries: The sorted tags of the exterior facets of all ranks.
        interface_tags: The `tags`, with -1 for all exterior facets.
        interfaces: The sorted tags of the interior facets of all ranks. A tag may be in both lists.
        regions: The name, or else the tag, of each region. Regions may overlap.
        cell_regions: A number that cells share if they are in the same regions, and -1 for those
            in none; shape (cells,). Where regions do not overlap, it is the region's tag.
        source: How `read_mesh` made the mesh, or None for a DOLFINx mesh.
        wall_gaps: In a subdivided mesh, how far outside `cell_facets` the smooth boundary lies
            that the first mesh approximated. Otherwise None.
        misfits: A note on each located boundary whose facets miss the extent of its function.

    Raises:
        HDGPGDError: If cells are flat, tangled or overlap, if regions touch without sharing their
            nodes, or if a boundary has parts in the fluid that the mesh does not follow.

    Examples:
        >>> sides = {"lid": lambda x: x[1] > 0}
        >>> hp.Domain(mesh.mesh, boundaries=sides).names
        {'lid': 1, 'untagged': 2}
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        names: Mapping[str, Any] | Groups | None = None,
        *,
        groups: Mapping[int, Sequence[int]] | None = None,
        boundaries: Mapping[str, Callable[[Array], Any] | Extent] | None = None,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        region_names: Mapping[str, Any] | Groups | None = None,
    ) -> None:
        _check_mesh(mesh)
        check_locators(boundaries)
        self.mesh = mesh
        self.comm = mesh.comm
        self.dim: int = mesh.topology.dim
        self.has_stand_in = False
        self.source: Source | None = None
        self.wall_gaps: Array | None = None
        self.misfits: dict[str, str] = {}
        mesh.topology.create_entities(self.dim - 1)
        mesh.topology.create_connectivity(self.dim, self.dim - 1)
        mesh.topology.create_connectivity(self.dim - 1, self.dim)
        self.own_facet_tags = _checked_tags(mesh, facet_tags, self.dim - 1, "facet")
        cell_tags = _checked_tags(mesh, cell_tags, self.dim, "cell")
        self.order: int = mesh.geometry.cmaps[0].degree
        self.num_cells: int = mesh.topology.index_map(self.dim).size_local
        self.cell_nodes = self._equispaced_nodes()
        self.cell_ids = self._number_cells()
        with collective(self.comm):
            check_untangled(self.cell_nodes, self.order)
        facets = mesh.topology.connectivity(self.dim, self.dim - 1).array
        self.cell_facets: Array = facets.reshape(-1, self.dim + 1)[: self.num_cells]

        self._groups = self._grouped(self.own_facet_tags, names, "names")
        if groups:
            self._groups.tags = {group: list(tags) for group, tags in groups.items()}
        self._tag_facets(boundaries)

        if region_names is None and isinstance(names, Mapping):
            region_names = {name: group for name, group in names.items() if hasattr(group, "dim")}
        self._regions = self._grouped(cell_tags, region_names, "region_names")
        self.cell_regions: Array = np.full(self.num_cells, NO_TAG, np.int32)
        is_owned = (cell_tags.indices < self.num_cells) & (cell_tags.values >= 0)
        self.cell_regions[cell_tags.indices[is_owned]] = cell_tags.values[is_owned]
        self.regions = self._regions.keys(everywhere(self.comm, self.cell_regions))

    def __repr__(self) -> str:
        cells = self.mesh.topology.index_map(self.dim).size_global
        shape = "triangles" if self.dim == 2 else "tetrahedra"
        lists = {
            "boundaries": self._keys(),
            "interior groups": self._groups.keys(self.interfaces),
            "regions": self.regions,
        }
        groups = ", ".join(f"{kind} {keys}" for kind, keys in lists.items() if keys)
        return f"<Domain of {cells} {shape} of order {self.order}, {groups}>"

    @property
    def facet_tags(self) -> dolfinx.mesh.MeshTags:
        """The facet tags. DOLFINx would apply them to any other mesh without a word."""
        if self.has_stand_in:
            warn(
                "problem.evaluate has given a flow on the model's mesh, which is not this one. "
                "These tags would mark the wrong facets of flow.mesh. Use flow.facet_tags there."
            )
        return self.own_facet_tags

    def tags_of(self, key: str | int) -> list[int]:
        """The disjoint exterior tags that make up the boundary with this name or number."""
        tags = [tag for tag in self.all_tags_of(key) if tag in self.boundaries]
        if not tags:
            raise HDGPGDError(
                f"{key!r} is an interface inside the fluid, not a boundary. If it is the wall of a "
                "solid, leave that out with read_mesh(..., fluid=...), or cut it out of the mesh. "
                f"The boundaries are: {', '.join(map(repr, self._keys()))}."
            )
        return tags

    def all_tags_of(self, key: str | int) -> list[int]:
        """The disjoint tags that make up a group, whether on the boundary or inside the fluid."""
        if isinstance(key, str) and key == UNTAGGED and self._groups.is_numbered:
            return list(self.boundaries)
        groups = self._groups.numbers(key)
        for group in set(groups).intersection(self._orphans):
            raise self._not_on_mesh(group)
        if tags := self._groups.find(key):
            return tags
        if isinstance(key, str) and key == UNTAGGED and self._groups.may_lack_rest:
            return []
        if set(groups).intersection(self._groups.orphans):
            raise HDGPGDError(
                f"{key!r} is not on the mesh: it lies outside the fluid. If it bounds a region "
                "that was left out by mistake, add that to the fluid."
            )
        raise unknown_name("boundary", key, self._groups.keys(self.boundaries + self.interfaces))

    def cells_in(self, regions: Regions) -> Array:
        """Whether each owned cell is in the region with this name or tag, or in any of a tuple.

        Raises:
            HDGPGDError: If there is no such region.

        Examples:
            >>> bool(mesh.cells_in("fluid").all())
            True
        """
        tags = []
        for key in regions if isinstance(regions, tuple | list) else (regions,):
            if not self._regions.find(key):
                raise unknown_name("region", key, self.regions)
            tags += self._regions.find(key)
        return np.isin(self.cell_regions, tags)

    def groups(self) -> tuple[Groups, Groups]:
        """Copies of the groups of facets and of cells, for another mesh with the same tags.

        Examples:
            >>> sorted(mesh.groups()[0].names)
            ['inner', 'outer']
        """
        return copy.deepcopy((self._groups, self._regions))

    def label(self, tag: int) -> str:
        """How a message refers to one of `boundaries`: its quoted name, or else its number."""
        return " / ".join(map(repr, self._groups.keys([tag])))

    def _keys(self) -> list[str | int]:
        return self._groups.keys(self.boundaries)

    def _grouped(self, tags: dolfinx.mesh.MeshTags, names: Any, what: str) -> Groups:
        if isinstance(names, Groups):
            return copy.deepcopy(names)
        return Groups.of_tags(everywhere(self.comm, tags.values), names, tags.dim, what)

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

    def _tag_facets(self, boundaries: Mapping[str, Any] | None) -> None:
        """Set the facets' tags and names, and refuse geometry that they would leave out."""
        overlaps = Overlaps(self.mesh, self.cell_nodes, self.order, self.cell_facets)
        overlaps.refuse_inverted()
        tagging = Tagging(self.mesh, self.cell_facets, self.own_facet_tags, self._groups)
        given = tagging.tags.copy()
        if boundaries:
            masks = tagging.locate(boundaries, self.cell_nodes[:, : self.dim + 1])
            masks = {name: mask for name, mask in masks.items() if callable(boundaries[name])}
            self.misfits = misfits(
                self.comm, boundaries, masks, tagging.exterior, self.cell_nodes, self.order
            )
        untagged = (tagging.tags == NO_TAG) | self._groups.is_numbered
        overlaps.refuse_unmerged(tagging.exterior, untagged)
        tagging.name_the_rest()
        if any(self.comm.allgather(not np.array_equal(given, tagging.tags))):
            self.own_facet_tags = facet_meshtags(self.mesh, tagging.tags)

        self.tags = tagging.tags
        self.boundary_tags = np.where(tagging.exterior, tagging.tags, INTERIOR)
        self.interface_tags = np.where(tagging.exterior, INTERIOR, tagging.tags)
        self.boundaries = everywhere(self.comm, self.boundary_tags[tagging.exterior])
        self.interfaces = [t for t in everywhere(self.comm, self.interface_tags) if t != INTERIOR]
        self._orphans = overlaps.orphans_in_fluid(self._groups, tagging.tags)
        self._refuse_needed_orphans()
        outside = self._groups.orphans.keys() - self._groups.tags.keys() - self._orphans.keys()
        self.names = {
            name: kept[0]
            for name, groups in self._groups.names.items()
            if (kept := [group for group in groups if group not in outside])
        }

    def _refuse_needed_orphans(self) -> None:
        """Refuse a faulty group now if a boundary has no other to take its condition."""
        faulty = {self._groups.key(group): group for group in self._orphans}
        for tag in self.boundaries if faulty else ():
            keys = self._groups.keys([tag])
            if all(key in faulty for key in keys):
                raise self._not_on_mesh(faulty[keys[0]])

    def _not_on_mesh(self, group: int) -> HDGPGDError:
        kind, around = ("Curve", "Surface") if self.dim == 2 else ("Surface", "Volume")
        return HDGPGDError(
            f"Some {kind.lower()}s of {self._groups.key(group)!r} lie in the fluid but are not on "
            f"the mesh, for example at {self._orphans[group]}, so the flow would ignore them. "
            f"Cut an obstacle out as a hole, with a second {kind} Loop or BooleanDifference. Embed "
            f"a thin wall or a section, with `{kind}{{...}} In {around}{{...}}` or "
            "BooleanFragments."
        )


def _check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise HDGPGDError(
            f"Domain takes a DOLFINx mesh, not {type(mesh).__name__}. For a file, use read_mesh."
        )
    shape, dim = mesh.topology.cell_name(), mesh.topology.dim
    if shape not in ("triangle", "tetrahedron"):
        raise HDGPGDError(
            f"The cells must be triangles or tetrahedra, but each is a {shape}. "
            "Save the mesh as XDMF and open it with read_mesh, which splits them."
        )
    if mesh.geometry.dim != dim:
        raise HDGPGDError(
            f"This mesh of triangles has {mesh.geometry.dim} coordinates. Create it with gdim=2, "
            "or open its file with read_mesh, which drops a constant z."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise HDGPGDError(f"The mesh must have float64 coordinates, not {mesh.geometry.x.dtype}.")


def _checked_tags(mesh: dolfinx.mesh.Mesh, tags: Any, dim: int, kind: str) -> dolfinx.mesh.MeshTags:
    """Tags of the mesh's facets or cells, with empty ones for None."""
    empty = dolfinx.mesh.meshtags(mesh, dim, np.empty(0, np.int32), np.empty(0, np.int32))
    if tags is None:
        return empty
    if not isinstance(tags, dolfinx.mesh.MeshTags):
        raise HDGPGDError(f"{kind}_tags must be DOLFINx MeshTags, not {type(tags).__name__}.")
    if tags.dim != dim:
        raise HDGPGDError(
            f"{kind}_tags must tag {kind}s, of dimension {dim}, not entities of dimension "
            f"{tags.dim}."
        )
    if tags.topology is not empty.topology:
        raise HDGPGDError(f"{kind}_tags were made for another mesh.")
    if not np.issubdtype(tags.values.dtype, np.integer):
        raise HDGPGDError(f"{kind}_tags must hold integers, not {tags.values.dtype}.")
    return tags
