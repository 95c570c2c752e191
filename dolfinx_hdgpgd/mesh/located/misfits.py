"""How much of a located boundary its facets miss, where the mesh could not be fitted to it.

The user's function is sampled on the facets. Those of a curved boundary lie off it, where a
function such as `np.isclose(r, 1)` fails, so they are also searched a little to each side.
"""

from collections.abc import Callable, Mapping

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array

from dolfinx_hdgpgd.cells.connectivity import (
    components,
    distinct_rows,
    multiplicities,
    row_numbers,
    side_numbers,
)
from dolfinx_hdgpgd.cells.ridges import CORNER_ANGLE, STRAIGHT_ANGLE
from dolfinx_hdgpgd.cells.simplex import (
    barycentric,
    diameters,
    facet_nodes,
    perpendicular,
    subdivision,
    values_at,
)
from dolfinx_hdgpgd.core.errors import format_position
from dolfinx_hdgpgd.core.parallel import Array, on_root, slices
from dolfinx_hdgpgd.mesh.source import Locators
from dolfinx_hdgpgd.mesh.tags.tagging import holds_at

# Of a boundary's size. An end that is nearer to a vertex is at it, and a piece round a corner that
# is smaller than `SPILL` and covers no facet is the function's tolerance.
SAME_EXTENT, SPILL = 1e-4, 0.05
# The parts of a facet's edges: in the search of all facets, on those that the rim crosses, and on
# those that are searched to each side.
_PARTS = {2: (64, 1024, 128), 3: (5, 32, 4)}
_REACH = 0.75  # of a facet's length times its bend. A circle has ±0.5
# The search's steps to each side, which are more at a wider bend, for `np.isclose` to hold at one.
_STEPS, _WIDE_BEND = 2048, 0.45
_BATCH = 2**20  # points at a time

type Test = Callable[[Array], Array]


def tester(name: str, boundaries: Locators, vertices: Array) -> tuple[Array, Test | None]:
    """Where a function holds among the mesh's `vertices`, and the function for any other points.

    It sees the extremes of the mesh in every call, so `x[0].max()` is the mesh's. If its answers
    depend on the other points in any further way, it has a meaning only at the vertices.
    """
    extremes = vertices[np.append(vertices.argmin(axis=0), vertices.argmax(axis=0))]

    def test(points: Array) -> Array:
        return holds_at(name, boundaries, np.vstack([extremes, points]))[len(extremes) :]

    holds = holds_at(name, boundaries, vertices)
    some = np.append(np.flatnonzero(holds)[:100], np.flatnonzero(~holds)[:1])
    return holds, test if np.array_equal(test(vertices[some]), holds[some]) else None


def misfits(
    comm: MPI.Intracomm,
    boundaries: Locators,
    masks: Mapping[str, Array],
    is_exterior: Array,
    nodes: Array,
    order: int,
) -> dict[str, str]:
    """A note for each boundary whose facets miss its extent. Collective.

    Args:
        comm: The ranks.
        boundaries: The functions.
        masks: The facets of the boundaries that are to be measured; shapes (cells, dim + 1).
        is_exterior: Which facets are on the boundary; shape (cells, dim + 1).
        nodes: The nodes of the cells; shape (cells, nodes, dim).
        order: The polynomial degree of the cells.
    """
    if not masks:
        return {}
    dim = nodes.shape[2]
    flags = np.stack([is_exterior, *masks.values()], axis=2)
    cells, local = np.nonzero(flags.any(axis=2))
    own = nodes[cells[:, None], facet_nodes(dim, order)[local]]
    parts = comm.gather((own, flags[cells, local]))

    def measure() -> dict[str, str]:
        facets, flags = map(np.concatenate, zip(*parts or (), strict=True))
        first, _ = distinct_rows(np.sort(row_numbers(facets[:, :dim])))
        facets, (is_outside, *tagged) = facets[first], flags[first].T
        vertices, notes = facets[:, :dim].reshape(-1, dim), {}
        for name, is_tagged in zip(masks, tagged, strict=True):
            test = tester(name, boundaries, vertices)[1]
            if is_tagged[is_outside].any():
                coverage = _Coverage(facets[is_outside], order, is_tagged[is_outside])
                coverage.is_claimed = np.any(tagged, axis=0)[is_outside]
            else:
                beyond = _beyond_rim(facets[is_tagged], facets[is_outside])
                is_own = np.arange(is_tagged.sum() + len(beyond)) < is_tagged.sum()
                coverage = _Coverage(np.vstack([facets[is_tagged], beyond]), order, is_own)
            if test and (note := coverage.note(name, test, not is_tagged[is_outside].any())):
                notes[name] = note
        return notes

    return on_root(comm, measure)


def _beyond_rim(section: Array, boundary: Array) -> Array:
    """The facets of a section that ends in the fluid, turned about the middles of its free rim."""
    dim = section.shape[2]
    ridges = side_numbers(row_numbers(np.vstack([section, boundary])[:, :dim]))
    opposite, facets = np.nonzero(multiplicities(ridges)[: len(section)].T == 1)
    middles = (section[facets, :dim].sum(axis=1) - section[facets, opposite]) / (dim - 1)
    turned = 2 * middles[:, None] - section[facets]
    # The rim's own vertices are kept without round-off, so that they are known as shared.
    for step in range(1, dim):
        turned[np.arange(len(facets)), (opposite + step) % dim] = section[
            facets, (opposite - step) % dim
        ]
    return turned


class _Coverage:
    """The facets (facets, nodes, dim) that a boundary might have, and those that it has.

    Attributes:
        is_claimed: Whether each belongs to any located boundary.
    """

    def __init__(self, facets: Array, order: int, is_tagged: Array) -> None:
        self._facets, self._order, self._is_tagged = facets, order, is_tagged
        self.is_claimed = is_tagged
        count, _, dim = facets.shape
        normals = perpendicular(facets[:, 1:dim] - facets[:, :1]) / (dim - 1)
        self._areas = np.linalg.norm(normals, axis=1)
        self._normals = normals / self._areas[:, None]
        vertices = row_numbers(facets[:, :dim]).ravel()
        incidence = csr_array((np.ones(count * dim), vertices, dim * np.arange(count + 1)))
        one, other = (incidence @ incidence.T).nonzero()
        chords = [self._normals[one] + sign * self._normals[other] for sign in (-1, 1)]
        angles = 2 * np.arcsin(np.linalg.norm(chords, axis=2).min(axis=0) / 2)
        self._bends = np.zeros(count)
        np.maximum.at(self._bends, one, np.where(angles < CORNER_ANGLE, angles, 0))

        # A boundary is flat where all the facets round a vertex lie in one plane.
        outer = (self._normals[:, :, None] * self._normals[:, None]).reshape(count, -1)
        valence = np.bincount(vertices)
        spreads = np.linalg.eigvalsh((incidence.T @ outer).reshape(-1, dim, dim))[:, -2]
        self._is_flat = incidence @ ((spreads < 10 * STRAIGHT_ANGLE**2) & (valence > 1)) > 0
        self._is_flat[one[(angles < STRAIGHT_ANGLE) & self._is_flat[other]]] = True
        is_smooth = angles < np.where(self._is_flat[other], STRAIGHT_ANGLE, CORNER_ANGLE)
        self._touches = np.isin(np.arange(count), one[is_tagged[other]])
        self._continues = np.isin(np.arange(count), one[is_tagged[other] & is_smooth])
        self._pieces = components(count, one[is_smooth], other[is_smooth])

    def note(self, name: str, test: Test, is_section: bool) -> str | None:
        """What to tell the user, if the facets miss the function's extent."""
        is_tagged, dim = self._is_tagged, self._facets.shape[2]
        coarse, fine, sideways = _PARTS[dim]
        shares = self._shares(test, np.ones_like(is_tagged), coarse)
        is_rim = np.where(is_tagged, (shares < 1) & self._is_flat, (shares > 0) | self._touches)
        shares[is_rim] = self._shares(test, is_rim, fine)
        is_off = ~is_tagged & ~self._is_flat & self._continues & (self._bends > STRAIGHT_ANGLE)
        shares[is_off] = self._shares(test, is_off, sideways, is_off=True)

        missing = self._areas * shares * ~is_tagged
        surplus = self._areas * (1 - shares) * (is_tagged & self._is_flat)
        size = self._areas[is_tagged].sum() - surplus.sum()
        is_spill = self._touches & ~self._continues
        if missing[is_spill].sum() < 2 * SPILL * size:
            # The shoulder beside an inlet is short against long sides, but not against its own.
            spilt, sizes = (np.bincount(self._pieces, x) for x in (missing * is_spill, self._areas))
            missing[is_spill & ((spilt < 2 * SPILL * sizes)[self._pieces] | self.is_claimed)] = 0
        size += missing.sum()
        if missing.sum() + surplus.sum() <= 2 * SAME_EXTENT * size:
            return None
        what = "length" if dim == 2 else "area"
        faults = [
            f"{verb} {100 * part.sum() / max(size, SAME_EXTENT * part.sum()):.3g}%"
            for verb, part in (
                ("miss at least" if is_section else "miss", missing),
                ("exceed it by", surplus),
            )
            if part.sum() > SAME_EXTENT * size
        ]
        place = self._facets[(missing + surplus).astype(np.float32).argmax(), :dim].mean(axis=0)
        return (
            f"The mesh does not follow the rim of {name!r}. Against the {what} on which its "
            f"function holds, its facets {' and '.join(faults)}, for example at "
            f"{format_position(place)}. The estimated errors leave that out. Draw it in the "
            f"geometry as a {'curve' if dim == 2 else 'surface'} of its own, or let the function "
            "end just beyond vertices of the mesh."
        )

    def _shares(self, test: Test, chosen: Array, parts: int, is_off: bool = False) -> Array:
        """The part of each chosen facet on which `test` holds, there or anywhere just off it."""
        dim, found, chosen = self._facets.shape[2], [np.empty(0)], np.flatnonzero(chosen)
        corners, simplices = subdivision(dim - 1, parts)
        samples = corners[simplices].mean(axis=1)
        if is_off:
            steps = int(_STEPS * (self._bends[chosen] / _WIDE_BEND).max(initial=1) ** 2)
            levels = np.linspace(-_REACH, _REACH, 2 * steps + 1)
            heights = np.outer(1 - (barycentric(samples) ** 2).sum(axis=1), levels / 2)
            scales = self._bends * diameters(self._facets)
        else:  # round-off must not take a tagged facet out of its own plane
            heights = np.tile([-1e-14, 0, 1e-14], (len(samples), 1))
            scales = np.abs(self._facets).max() * self._is_tagged
        for part in slices(len(chosen), _BATCH // heights.size):
            batch = chosen[part]
            facets, across = self._facets[batch], scales[batch, None] * self._normals[batch]
            points = facets[:, :1] + values_at(facets - facets[:, :1], self._order, samples)
            points = points[:, :, None] + heights[..., None] * across[:, None, None]
            holds = test(points.reshape(-1, dim)).reshape(points.shape[:3])
            found.append(holds.any(axis=2).mean(axis=1))
        return np.concatenate(found)
