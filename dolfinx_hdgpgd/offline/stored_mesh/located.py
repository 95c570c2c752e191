"""Stored meshes on which located boundaries have other extents. All is collective."""

import numpy as np

from dolfinx_hdgpgd.cells.simplex import facet_nodes, values_at
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.mesh.domain import INTERIOR, Domain
from dolfinx_hdgpgd.mesh.located.misfits import SAME_EXTENT, misfits


def wrong_extents(stored: Domain, own: Domain) -> list[str]:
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
