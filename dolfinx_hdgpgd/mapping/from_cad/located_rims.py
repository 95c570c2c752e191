"""The rims of located boundaries that lie inside a face of a 3D geometry.

The geometry says nothing of where they go, so they move with the mesh of that face.
"""

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import distinct_rows
from dolfinx_hdgpgd.core.errors import format_position
from dolfinx_hdgpgd.core.parallel import Array, gathered, on_root
from dolfinx_hdgpgd.mapping.deformation import Deformation
from dolfinx_hdgpgd.mapping.from_cad.tracked_facets import TrackedFacets

_STILL = 1e-3  # of a facet's edge
_SHAPES = 16


def moving_rims(tracked: TrackedFacets, deformation: Deformation, names: list[str]) -> list[str]:
    """A warning for each of these boundaries whose rim moves as its face deforms. Collective."""
    domain, box = deformation.domain, deformation.box
    tags = domain.tags[tracked.cells, tracked.sides]
    masks = np.column_stack([np.isin(tags, domain.all_tags_of(name)) for name in names])
    modes = np.moveaxis(
        deformation.nodes[:, tracked.cells[:, None], tracked.in_cell[1][:, :3]], 0, 2
    )
    whole = gathered(domain.comm, tracked.keys, tracked.entities, tracked.rows[:, :3], masks, modes)
    shapes = box.sample(_SHAPES)
    factors = deformation.factors(shapes)

    def measure() -> list[str]:
        _, faces, rows, masks, modes = whole
        ends = np.sort(np.stack([rows, np.roll(rows, -1, axis=1)], axis=2)).reshape(-1, 2)
        edges = distinct_rows(np.column_stack([faces.repeat(3), ends]))[1].reshape(-1, 3)
        slides = np.array([_slides(faces, modes[:, :, 0], each @ modes) for each in factors])
        notes = []
        for name, mask in zip(names, masks.T, strict=True):
            on_rim = slides * (mask[:, None] & np.isin(edges, edges[~mask]))
            if on_rim.any():
                shape, facet, vertex = np.unravel_index(on_rim.argmax(), on_rim.shape)
                notes.append(
                    f"The rim of {name!r} lies inside a face that changes its shape, and moves "
                    f"with the mesh of that face: by {on_rim.max():.2g} at "
                    f"{format_position(modes[facet, vertex, 0])} for "
                    f"{box.describe(shapes[shape])}. Its function describes only the shape that "
                    "was meshed. To say where it goes, draw it in the geometry as a surface of "
                    "its own."
                )
        return notes

    return on_root(domain.comm, measure)


def _slides(faces: Array, before: Array, after: Array) -> Array:
    """How far the start of each edge of these triangles moves across it, within its triangle.

    It is 0 on a face that moves rigidly, since a boundary has only one way to follow that.
    """
    old, new = (np.roll(each, -1, axis=1) - each for each in (before, after))
    lengths = np.linalg.norm(old, axis=2)
    is_strained = (np.abs(np.linalg.norm(new, axis=2) - lengths) > _STILL * lengths).any(axis=1)
    across = np.cross(old, np.cross(old[:, :1], old[:, 1:2]))
    slides = np.abs(np.vecdot(after - before, across)) / np.linalg.norm(across, axis=2)
    return slides * (slides > _STILL * lengths) * np.isin(faces, faces[is_strained])[:, None]
