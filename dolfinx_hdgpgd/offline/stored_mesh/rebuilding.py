"""The discretisation of a problem on a model's mesh. All is collective."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.cells.simplex import facet_nodes, lagrange, values_at
from dolfinx_hdgpgd.core.errors import HDGPGDError, warn
from dolfinx_hdgpgd.core.parallel import Array, collective, total
from dolfinx_hdgpgd.mapping.deformation import Deformation, polynomial_factors
from dolfinx_hdgpgd.mapping.mapping import Mapping, deformation_of, remade, with_periodic_sides
from dolfinx_hdgpgd.mapping.nodes import Nodes
from dolfinx_hdgpgd.mesh.domain import INTERIOR, Domain
from dolfinx_hdgpgd.mesh.located.misfits import SAME_EXTENT, misfits
from dolfinx_hdgpgd.mesh.meshing import meshed
from dolfinx_hdgpgd.mesh.whole import WholeMesh, distributed
from dolfinx_hdgpgd.model.distribution import fetched, nodes_in_cells
from dolfinx_hdgpgd.model.parts import Shapes
from dolfinx_hdgpgd.offline.discretisation import Discretisation
from dolfinx_hdgpgd.offline.stored_mesh.motion import refuse_other_motion
from dolfinx_hdgpgd.offline.stored_mesh.walls import marked_facets, with_groups
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.stokes.conditions.periodic import periodic_tags
from dolfinx_hdgpgd.stokes.interfaces import drifting_interfaces, with_interfaces_held

_STORAGE_NOISE = 1e-13  # of a mode's largest value
# A mapping that follows a geometry knows its error from a few shapes, and across its walls alone.
_FOLLOWING_DOUBT = 4.0


def on_stored_mesh(own: Discretisation, shapes: Shapes, is_released: bool) -> Discretisation:
    """The problem of `own` on the mesh of `shapes`, if they are the same shapes.

    A model of the first releases may also have shortened ports and drifting interfaces.
    """
    like = own.layout.domain
    try:
        found, faults = _rebuilt(own, like, shapes, is_released)
    except HDGPGDError as refusal:
        if not (is_released and like.source and like.source.extents):
            raise
        try:
            # Those releases put no vertices at the ends of located boundaries.
            unfitted = meshed(like.comm, replace(like.source, extents={}))
            found, faults = _rebuilt(own, unfitted, shapes, is_released)
        except HDGPGDError:
            raise refusal from None
    for fault in [*_wrong_extents(found.layout.domain, like), *faults]:
        warn(fault)
    return found


def _rebuilt(
    own: Discretisation, like: Domain, shapes: Shapes, is_released: bool
) -> tuple[Discretisation, list[str]]:
    """The problem with the groups of `like`, and a warning for each interface that drifts."""
    statement, mapping, box = own.statement, own.mapping, own.layout.box
    domain, walls = _stored_domain(like, shapes, mapping.wall_error is not None)
    sides = periodic_tags(domain, statement.boundaries)
    with warnings.catch_warnings(action="ignore"):  # as heard with the problem's own mapping
        again = _carried_over(lambda: remade(mapping, domain))
    held = _carried_over(lambda: with_interfaces_held(again, domain, statement)[0])
    is_by_hand, stored = again is mapping, _stored_deformation(domain, box, shapes)
    slack = _FOLLOWING_DOUBT * again.wall_error.mapping if again.wall_error else 0.0

    def compared(candidate: Mapping) -> Deformation:
        candidate = _carried_over(lambda: with_periodic_sides(candidate, domain, sides))
        ours = deformation_of(candidate, domain, shapes.order, statement.jit_options)
        refuse_other_motion(stored, ours, statement, None if is_by_hand else walls, slack)
        # The stored factors are polynomials, which may miss a user's own by more than round-off.
        return ours if is_by_hand else stored

    try:
        deformation, drifts = compared(held), []
    except HDGPGDError:
        if held is again or not is_released:
            raise
        deformation, drifts = compared(again), drifting_interfaces(again, domain, statement)
    faults = [
        f"This model is from an earlier release, whose mapping moves {each}. It is evaluated and "
        "checked as it was made. Run solve_pgd again for a correct one."
        for each in drifts
    ]
    return _carried_over(lambda: Discretisation(statement, again, deformation)), faults


def _carried_over[T](build: Callable[[], T]) -> T:
    try:
        return build()
    except HDGPGDError as error:
        raise HDGPGDError(
            "The model was built on another mesh or mapping, and on that mesh this problem fails "
            f'with "{error}" To be carried there, its fields must be numbers, functions of X or '
            "Physical, and not DOLFINx Functions."
        ) from error


def _stored_domain(like: Domain, shapes: Shapes, follows: bool) -> tuple[Domain, Array]:
    """The mesh, and which of its facets are walls or interfaces, (cells, facets)."""
    comm, own, whole, walls = like.comm, WholeMesh.gathered(like), None, None
    ids = np.arange(shapes.cell_count if comm.rank == 0 else 0)
    nodes, (tags,) = nodes_in_cells(shapes, ids), fetched(shapes, [shapes.boundary_tags], ids)
    with collective(comm):
        if own is not None:
            # The stored nodes have the order of the flow, if that is higher than the mesh's. A
            # mapping that follows a geometry has the mesh's order too.
            order = _lowest_order(nodes if follows else nodes[:1], shapes.order)
            whole = WholeMesh(nodes[0], shapes.order, tags.ravel(), ids, like.interfaces)
            whole = with_groups(whole.at_order(order), own, like)
            walls = marked_facets(whole).reshape(tags.shape)
            if order == 1 and not follows:  # straight cells do not tell their order
                whole = whole.at_order(min(like.order, shapes.order))
    domain = distributed(whole, like)
    return domain, comm.bcast(walls)[domain.cell_ids]


def _lowest_order(modes: Array, order: int) -> int:
    """The lowest order that still holds all the `modes`, (modes, cells, nodes, dim)."""
    dim, allowed = modes.shape[3], _STORAGE_NOISE * np.abs(modes).max(axis=(1, 2, 3), keepdims=True)
    allowed = allowed + 1e-9 * np.ptp(modes, axis=2, keepdims=True).max(axis=3, keepdims=True)
    for lower in range(1, order):
        fewer = values_at(modes, order, lagrange(dim, lower).points)
        if (np.abs(values_at(fewer, lower, lagrange(dim, order).points) - modes) <= allowed).all():
            return lower
    return order


def _stored_deformation(domain: Domain, box: Box, shapes: Shapes) -> Deformation:
    nodes = Nodes(domain, shapes.order)
    factors = polynomial_factors(shapes.factors, [*range(len(box))], box)
    values = np.moveaxis(nodes_in_cells(shapes, domain.cell_ids)[1:], 0, 2)
    pairs = nodes.pairs(nodes.mean(nodes.of_cells, values), factors) if factors else []
    return Deformation(domain, box, pairs, shapes.order, polynomials=shapes.factors)


def _wrong_extents(stored: Domain, own: Domain) -> list[str]:
    """A warning for each located boundary whose true extent the `stored` mesh misses."""
    if stored.source is None or own.source is None or not own.source.has_geometry:
        return []  # the two have the same facets, of which the problem itself has warned
    functions, fitted = own.source.boundaries or {}, stored.source.extents or {}
    notes = []
    for name in {*(own.source.extents or ())} - {*fitted}:
        share = _length(stored, name) / _length(own, name)
        if abs(share - 1) > 2 * SAME_EXTENT:
            notes.append(
                f"This model has the wrong extent for {name!r}: {100 * share:.4g}% of the length "
                "on which its function holds. Earlier releases gave it whole facets only. The "
                "model is evaluated and checked as it was made. Run solve_pgd again for a correct "
                "one."
            )
    masks = {
        name: _facets(stored, name) for name in functions if name not in (own.source.extents or ())
    }
    is_exterior = stored.boundary_tags != INTERIOR
    found = misfits(stored.comm, functions, masks, is_exterior, stored.cell_nodes, stored.order)
    return sorted(notes) + [f"This model is of another mesh. {note}" for note in found.values()]


def _facets(domain: Domain, name: str) -> Array:
    return np.isin(
        np.maximum(domain.boundary_tags, domain.interface_tags), domain.all_tags_of(name)
    )


def _length(domain: Domain, name: str) -> float:
    cells, sides = np.nonzero(_facets(domain, name))
    nodes = domain.cell_nodes[cells[:, None], facet_nodes(2, domain.order)[sides]]
    points = values_at(nodes, domain.order, np.linspace(0, 1, 33)[:, None])
    return float(total(domain.comm, np.linalg.norm(np.diff(points, axis=1), axis=2).sum()))
