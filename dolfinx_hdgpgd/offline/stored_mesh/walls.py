"""Whether a stored mesh has the reference shape of a problem's own, and its groups if so.

Two meshes have one shape if their walls coincide, as those of a polygon or of a subdivided mesh
do. Curved walls coincide only within the meshes' errors, which would hide a small change of a
radius. But their vertices lie on the true walls, so those are compared with the script.

A model stores only the tags of boundaries and thin walls. Sections and regions are found again
from the problem's own mesh. All of this runs on one rank.
"""

from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.cells.box_tree import BoxTree
from dolfinx_hdgpgd.cells.locator import Locator, nearest_places
from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.mesh.gmsh_client.tracker import BoundaryTracker
from dolfinx_hdgpgd.mesh.located.tracing import within
from dolfinx_hdgpgd.mesh.tags.tagging import holds_at
from dolfinx_hdgpgd.mesh.whole import WholeMesh
from dolfinx_hdgpgd.offline.stored_mesh import other_shapes
from dolfinx_hdgpgd.parametric.parameters import Box

_ON_FACET = 1e-7  # of its size
_ON_WALL = 1e-6  # of its extent. OpenCASCADE intersects surfaces to about 1e-7
_NEAR_WALL = 1e-2  # of a facet's size, for the nodes that untangling may have moved
_PLACEMENT_NOISE = 1e-11  # of the coordinates, as Gmsh places the nodes of a line
_END_SLACK = 1e-5  # of a facet's length
_NEWTON_STEPS = 8
_UNMARKED = -2  # in place of a tag, for a facet that lies on no wall and no interface


def with_groups(stored: WholeMesh, own: WholeMesh, domain: Domain) -> WholeMesh:
    """`stored` with all its tags and regions, unless it is of another shape than `own`.

    `domain` is the mesh that `own` was gathered from. It tells the names and the script.
    """
    if len(unknown := np.flatnonzero(~np.isin(stored.tags, [-1, *np.unique(own.tags)]))):
        raise other_shapes(f"its boundary at {_place(stored, unknown[0])} is none of this mesh's")
    marks, difference = _marks_of_facets(stored, own, domain)
    if difference and domain.source is not None and domain.source.has_geometry:
        marks = _marks_of_script(stored, own, domain)
    elif difference:
        raise other_shapes(
            f"{difference}. A mesh with no script has no other shape than that of its facets"
        )
    tags = np.where(stored.tags >= 0, stored.tags, marks.clip(min=-1))
    return replace(stored, tags=tags, regions=_regions(stored, own, marks != _UNMARKED))


def marked_facets(mesh: WholeMesh) -> Array:
    """Whether each facet has a tag or lies between two regions."""
    regions = mesh.regions.repeat(mesh.dim + 1)
    return (mesh.tags >= 0) | ((mesh.twins >= 0) & (regions != regions[mesh.twins]))


def _marks_of_facets(stored: WholeMesh, own: WholeMesh, domain: Domain) -> tuple[Array, str]:
    """The tag of the facets of `own` that each stored facet lies on, and how the meshes differ."""
    marks, marked = np.full(len(stored.tags), _UNMARKED), marked_facets(own)
    for tag in np.unique(own.tags[marked]).tolist():
        ours = np.flatnonzero(marked & (own.tags == tag))
        is_inside = (own.twins[ours] >= 0).any()
        theirs = np.flatnonzero(
            ((stored.tags == tag) & (tag >= 0)) | ((stored.tags < 0) & is_inside)
        )
        theirs = theirs[_lie_on(stored, theirs, own, ours)]
        marks[theirs] = tag
        if len(missed := ours[~_lie_on(own, ours, stored, theirs)]):
            return marks, f"it lacks {_name(domain, tag)} at {_place(own, missed[0])}"
    if len(extra := np.flatnonzero((stored.tags >= 0) & (marks != stored.tags))):
        name = _name(domain, stored.tags[extra[0]])
        return marks, f"it has {name} at {_place(stored, extra[0])}, where this mesh has not"
    return marks, ""


def _lie_on(mesh: WholeMesh, facets: Array, other: WholeMesh, hosts: Array) -> Array:
    """Whether each of these `facets` of `mesh` is covered by the facets `hosts` of `other`."""
    if not len(facets) or not len(hosts):
        return np.zeros(len(facets), bool)
    dim, order = mesh.dim - 1, other.order
    probes = simplex.lattice(dim, max(mesh.order, dim + 1))
    points = simplex.values_at(mesh.facet_nodes(facets), mesh.order, probes).reshape(-1, mesh.dim)
    nodes = other.facet_nodes(hosts)
    slack = _ON_FACET * simplex.diameters(nodes) + _PLACEMENT_NOISE * np.abs(nodes).max(axis=(1, 2))
    hull = simplex.nodal_to_bernstein(dim, order) @ nodes
    tree = BoxTree(hull.min(axis=1) - slack[:, None], hull.max(axis=1) + slack[:, None])
    which, host = tree.containing(points)
    centres = np.full((len(which), dim), 1 / mesh.dim)
    _, distances = nearest_places(nodes[host], order, points[which], centres, _NEWTON_STEPS)
    is_held = np.zeros(len(points), bool)
    is_held[which[distances <= slack[host]]] = True
    return is_held.reshape(len(facets), -1).all(axis=1)


def _marks_of_script(stored: WholeMesh, own: WholeMesh, domain: Domain) -> Array:
    """The tag that `own` has on the script's curve or surface under each stored facet."""
    assert domain.source is not None
    try:
        with BoundaryTracker(domain.source, own.dim, Box(())) as tracker:
            (our_walls, our_offsets), (walls, offsets) = (
                _on_walls(tracker, each) for each in (own, stored)
            )
            traced = _traced(tracker, stored, walls)
    except HDGPGDError as error:
        raise other_shapes(f"it does not fit the script ({str(error).rstrip('.')})") from error
    located, may_be_located = _located(stored, own, domain, traced)
    ours_traced = {name: np.isin(own.tags, domain.all_tags_of(name)) for name in traced}
    marked, is_plain = marked_facets(own), ~_located(own, own, domain, ours_traced)[1]
    marks = np.full(len(walls), _UNMARKED)
    for wall in np.unique(our_walls[marked & (our_walls >= 0)]).tolist():
        ours, theirs = np.flatnonzero(our_walls == wall), np.flatnonzero(walls == wall)
        name = _name(domain, own.tags[ours[0]])
        if not len(theirs):
            raise other_shapes(f"it lacks {name} at {_place(own, ours[0])}")
        nodes = stored.facet_nodes(theirs)
        allowed = (
            _ON_WALL * simplex.diameters(nodes.reshape(-1, own.dim)) + 10 * our_offsets[ours].max()
        )
        allowed += _PLACEMENT_NOISE * np.abs(nodes).max()
        if (worst := offsets[theirs].max()) > allowed:
            place = _place(stored, theirs[offsets[theirs].argmax()])
            raise other_shapes(f"{name} is {worst:.1e} away from the script's at {place}")
        plain = own.tags[ours[is_plain[ours]]]
        marks[theirs] = plain[0] if len(plain) else -1
    marks = np.where(located >= 0, located, marks)
    is_wrong = (stored.tags >= 0) & (marks != stored.tags) & ~may_be_located
    if len(wrong := np.flatnonzero(is_wrong)):
        name = _name(domain, stored.tags[wrong[0]])
        raise other_shapes(f"it has {name} at {_place(stored, wrong[0])}, where this mesh has not")
    return marks


def _on_walls(tracker: BoundaryTracker, mesh: WholeMesh) -> tuple[Array, Array]:
    """The wall of each facet or -1, and how far the facet is from it or from its edges."""
    is_exterior = mesh.twins < 0
    facets = np.flatnonzero(is_exterior | tracker.has_interfaces())
    nodes = mesh.facet_nodes(facets)
    found, rows = tracker.attach(nodes, mesh.order, is_exterior[facets])
    tracker.calibrate(tracker.reference[None])
    distances = np.linalg.norm(tracker.offsets(), axis=1)[rows]
    distances[:, mesh.dim :] -= _NEAR_WALL * simplex.diameters(nodes)[:, None]
    walls, offsets = np.full(len(is_exterior), -1), np.zeros(len(is_exterior))
    walls[facets], offsets[facets] = found, distances.max(axis=1)
    return walls, offsets


def _traced(tracker: BoundaryTracker, mesh: WholeMesh, walls: Array) -> dict[str, Array]:
    """The facets of each boundary that has an `Extent`, unless its ends are no vertices."""
    if not tracker.source.extents:
        return {}
    is_on, found = walls >= 0, {}
    spans = np.zeros((len(walls), 2))
    vertices = mesh.facet_nodes(np.flatnonzero(is_on))[:, :2]
    spans[is_on] = tracker.locate(walls[is_on], vertices)
    # A facet is in a boundary along its whole length, or not at all.
    ends = spans + _END_SLACK * (spans[:, ::-1] - spans)
    for name, extent in tracker.source.extents.items():
        found[name], other = (within(extent.stretches, walls, each) for each in ends.T)
        if len(split := np.flatnonzero(found[name] != other)):
            raise HDGPGDError(f"{name!r} ends inside its facet at {_place(mesh, split[0])}")
    return found


def _located(
    mesh: WholeMesh, own: WholeMesh, domain: Domain, traced: dict[str, Array]
) -> tuple[Array, Array]:
    """The tag that the user's functions give each facet or -1, and whether they might give one.

    A stored vertex has some round-off, which may carry it across a function's threshold.
    """
    assert domain.source is not None
    vertices = mesh.facet_nodes(np.arange(len(mesh.tags)))[:, : mesh.dim]
    points, which = np.unique(vertices.reshape(-1, mesh.dim), axis=0, return_inverse=True)
    reach = np.abs(points).max()
    rounded = points.round(14 - int(np.ceil(np.log10(reach))))
    tags, might = np.full(len(vertices), -1), np.zeros(len(vertices), bool)
    for name in (locators := domain.source.boundaries or {}):
        its_tags = domain.all_tags_of(name)
        is_outside = np.isin(own.tags[own.twins < 0], its_tags).any()
        variants = [holds_at(name, locators, x)[which] for x in (points, rounded)]
        variants += [holds_at(name, locators, points + x * reach)[which] for x in (-1e-14, 1e-14)]
        holds = np.reshape(variants, (len(variants), -1, mesh.dim))
        if name in traced:
            holds[:] = traced[name][:, None]
        is_eligible, has_tag = (mesh.twins < 0) == is_outside, np.isin(mesh.tags, its_tags)
        is_located = holds[:2].any(axis=0).all(axis=1) & is_eligible
        is_certain = holds.all(axis=(0, 2)) & is_eligible
        if len(wrong := np.flatnonzero(is_certain & (mesh.tags >= 0) & ~has_tag)):
            raise other_shapes(f"it lacks {name!r} at {_place(mesh, wrong[0])}")
        tags[is_located & (mesh.tags < 0)] = its_tags[0]
        might |= holds.any(axis=0).all(axis=1) & is_eligible & has_tag
    return tags, might


def _regions(stored: WholeMesh, own: WholeMesh, cuts: Array) -> Array:
    """Each piece of `stored` between the `cuts` is in the region that most of its volume is in."""
    names, numbers = np.unique(own.regions, return_inverse=True)
    if len(names) == 1:
        return np.full(len(stored.nodes), names[0])
    pieces, dim = stored.pieces(cuts), stored.dim
    centres = simplex.values_at(stored.nodes, stored.order, np.full((1, dim), 1 / (dim + 1)))[:, 0]
    found = Locator(own.nodes, own.order, np.arange(len(own.nodes))).locate(centres)
    volumes = np.abs(simplex.straight_determinants(stored.nodes))
    votes = np.zeros((pieces.max() + 1, len(names)))
    np.add.at(votes, (pieces[found.points], numbers[found.cells]), volumes[found.points])
    return names[votes.argmax(axis=1)][pieces]


def _place(mesh: WholeMesh, facet: int) -> str:
    return format_position(mesh.facet_nodes(np.array([facet]))[0].mean(axis=0))


def _name(domain: Domain, tag: int) -> str:
    return f"the boundary {domain.label(int(tag))}" if tag >= 0 else "the border of a region"
