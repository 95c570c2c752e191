"""Vertices at the ends of the boundaries that functions locate on a 2D geometry.

The nearest vertex slides along the curve to each end. Where it is needed in its place, or would
spoil a cell, the cells are first bisected. This works on any mesh that Gmsh makes, structured ones
included, and leaves alone one that has those vertices. It runs on one rank.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import distinct_rows
from dolfinx_hdgpgd.cells.quality import cell_quality
from dolfinx_hdgpgd.cells.simplex import barycentric, determinant, facet_nodes, lagrange, values_at
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.gmsh_client.tracker import BoundaryTracker
from dolfinx_hdgpgd.mesh.located.misfits import tester
from dolfinx_hdgpgd.mesh.located.tracing import Tracer, within
from dolfinx_hdgpgd.mesh.repair.bisection import Pieces, bisected
from dolfinx_hdgpgd.mesh.repair.cleaning import CleanMesh
from dolfinx_hdgpgd.mesh.source import Extent, Locators, Source
from dolfinx_hdgpgd.mesh.tags.tagging import holds_at
from dolfinx_hdgpgd.parametric.parameters import Box

_AT_VERTEX = 1e-6  # of a facet
_SPOILT = 0.4  # of a cell's area, or of its quality
_MOST_ROUNDS = 60


@dataclass(frozen=True, eq=False)
class _ClassifiedMesh:
    """A mesh, and the curve that each facet of each cell lies on or -1; shape (cells, 3)."""

    tracker: BoundaryTracker
    mesh: CleanMesh
    curves: Array

    def facets(self, curves: Array) -> tuple[Array, Array, Array, Array]:
        """The cells, the sides, the nodes and the curves of the facets on these curves."""
        cells, sides = np.nonzero(np.isin(self.curves, curves))
        nodes = self.mesh.cells[cells[:, None], facet_nodes(2, self.mesh.order)[sides]]
        return cells, sides, nodes, self.curves[cells, sides]

    def extent(self, stretches: Array) -> Extent:
        *_, nodes, curves = self.facets(stretches[:, 0])
        vertices, fractions = self.mesh.points[nodes[:, :2]], stretches[:, 1:]
        inside = within(stretches, curves, self.tracker.locate(curves, vertices).mean(axis=1))
        ends = self.tracker.at(stretches[:, 0].astype(int), fractions)[_is_inner(fractions)]
        return Extent(stretches, ends, vertices[inside].mean(axis=1))

    def placed(self, curves: Array, shifts: Array) -> Self:
        """The nodes on these `curves` put on the geometry, with each vertex's fraction shifted."""
        mesh, order = self.mesh, self.mesh.order
        cells, sides, nodes, curves = self.facets(curves)
        if not len(cells):
            return self
        line = barycentric(lagrange(1, order).points)
        fractions = self.tracker.locate(curves, mesh.points[nodes])
        targets = self.tracker.at(curves, fractions + shifts[nodes[:, :2]] @ line.T)
        on_facets, at_vertices = targets - mesh.points[nodes], np.zeros_like(mesh.points)
        at_vertices[nodes[:, :2]] = on_facets[:, :2]
        weights = barycentric(lagrange(2, order).points)
        steps = weights @ at_vertices[mesh.cells[:, :3]]
        # A facet's bend extends into its cell as a polynomial, which keeps the convergence rate.
        bends = on_facets - line @ on_facets[:, :2]
        for side in range(3):
            first, second = np.delete(weights, side, axis=1).T
            along = (1 + second - first) / 2
            blend = first * second / np.maximum(along * (1 - along), 1e-9)
            steps[cells[sides == side]] += blend[:, None] * values_at(
                bends[sides == side], order, along[:, None]
            )
        points = mesh.points.copy()
        points[mesh.cells] += steps
        points[nodes] = targets
        return replace(self, mesh=replace(mesh, points=points))

    def periods(self) -> list[Array]:
        """The translations between outermost curves that have one mesh, as periodic sides do."""
        *_, nodes, curves = self.facets(np.arange(self.curves.max() + 1))
        vertices = self.mesh.points[nodes[:, :2]]
        lower, upper = vertices.min(axis=(0, 1)), vertices.max(axis=(0, 1))
        slack = _AT_VERTEX * (upper - lower).max()
        is_outermost = (np.minimum(vertices - lower, upper - vertices) < slack).any(axis=(1, 2))
        outlines = [
            vertices[curves == each].mean(axis=1) for each in np.unique(curves[is_outermost])
        ]
        return [
            second.mean(axis=0) - first.mean(axis=0)
            for first, second in itertools.combinations(outlines, 2)
            if len(first) == len(second)
            and np.abs(first.std(axis=0) - second.std(axis=0)).max() < slack
        ]


def with_located_ends(mesh: CleanMesh, source: Source) -> tuple[CleanMesh, dict[str, Extent]]:
    """The mesh with those vertices, and the extent of each boundary that lies along the curves.

    The stretches are those of `source.extents`, if an earlier mesh has found them.
    """
    if source.extents is not None and not source.extents:
        return mesh, {}
    nodes = mesh.cells[:, facet_nodes(2, mesh.order)].reshape(-1, mesh.order + 1)
    first, which = distinct_rows(np.sort(nodes[:, :2]))
    nodes, is_exterior, curves = nodes[first], np.bincount(which) == 1, np.full(len(first), -1)
    with BoundaryTracker(source, 2, Box(())) as tracker:
        try:
            asked = is_exterior | tracker.has_interfaces()
            facets = mesh.points[nodes[asked]]
            curves[asked], _ = tracker.attach(facets, mesh.order, is_exterior[asked])
        except HDGPGDError:  # the boundary is only a mesh, so `misfits` measures what it misses
            return mesh, {}
        if source.extents is None:
            stretches = _traced(tracker, mesh.points, nodes[:, :2], curves, is_exterior)
        else:
            stretches = {name: each.stretches for name, each in source.extents.items()}
        if not stretches:
            return mesh, {}
        rows = np.vstack([*stretches.values()])
        ends = np.unique(np.vstack([rows[:, [0, 1]], rows[:, [0, 2]]]), axis=0)
        others = {name: x for name, x in (source.boundaries or {}).items() if name not in stretches}
        fitted = _fitted(_ClassifiedMesh(tracker, mesh, curves[which].reshape(-1, 3)), ends, others)
        if fitted is None:
            return mesh, {}
        return fitted.mesh, {name: fitted.extent(each) for name, each in stretches.items()}


def _traced(
    tracker: BoundaryTracker, points: Array, facets: Array, curves: Array, is_exterior: Array
) -> dict[str, Array]:
    """The stretches of each function, but for sections that follow no edge of the geometry."""
    is_on, found = curves >= 0, {}
    tracer = Tracer(tracker, curves[is_on], tracker.locate(curves[is_on], points[facets[is_on]]))
    vertices, corners = np.unique(facets, return_inverse=True)
    locators = tracker.source.boundaries or {}
    testers = {name: tester(name, locators, points[vertices]) for name in locators}
    for name, (holds, test) in testers.items():
        others = [other for _, other in testers.values() if other and other is not test]
        is_held = holds[corners].all(axis=1)
        sides = [is_exterior, ~is_exterior]
        if is_held.any():
            sides = sides[:1] if is_held[is_exterior].any() else sides[1:]
        if test is None or (is_held & sides[0] & ~is_on).any():
            continue
        for is_eligible in sides:
            if len(stretches := tracer.stretches(test, is_eligible[is_on], others)):
                found[name] = stretches
                break
    return found


def _is_inner(fractions: Array) -> Array:
    return np.abs(fractions - 0.5) < 0.5 - 1e-10


def _fitted(current: _ClassifiedMesh, ends: Array, others: Locators) -> _ClassifiedMesh | None:
    """The mesh with a vertex at each of `ends`, which are rows of a curve and a fraction.

    The vertices at which any of the `others` holds stay. None if no valid mesh was found.
    """
    tracker, ends = current.tracker, ends[_is_inner(ends[:, 1])]
    for _ in range(_MOST_ROUNDS):
        mesh, (cells, _, nodes, curves) = current.mesh, current.facets(ends[:, 0])
        spans = tracker.locate(curves, mesh.points[nodes[:, :2]])
        is_pinned = np.zeros(len(mesh.points), bool)
        is_pinned[nodes[:, :2][~_is_inner(spans)]] = True
        vertices = np.unique(mesh.cells[:, :3])
        for name in others:
            is_pinned[vertices] |= holds_at(name, others, mesh.points[vertices])

        # The facet that holds each end, and its nearer vertex.
        starts = 2 * curves + spans.min(axis=1)
        order = starts.argsort()
        hosts = order[np.searchsorted(starts[order], 2 * ends[:, 0] + ends[:, 1]) - 1]
        steps = ends[:, 1:] - spans[hosts]
        # Round-off must not break a tie, or periodic sides would differ.
        nearer = (np.abs(steps) * (1 + _AT_VERTEX * np.sign(steps))).argmin(axis=1)
        steps, chosen = steps[np.arange(len(ends)), nearer], nodes[hosts, nearer]
        moves = np.abs(steps) > _AT_VERTEX * np.ptp(spans[hosts], axis=1)
        if not moves.any():
            return current
        is_pinned[chosen[~moves]] = True
        is_taken = moves & (is_pinned[chosen] | (np.bincount(chosen)[chosen] > 1))
        shifts = np.zeros(len(mesh.points))
        shifts[chosen[moves & ~is_taken]] = steps[moves & ~is_taken]
        trial = current.placed(ends[:, 0], shifts)
        is_bad = _measures(mesh, trial.mesh) < _SPOILT
        is_bad[cells[hosts[is_taken]]] = True
        if not is_bad.any():
            return trial
        pieces = bisected(Pieces.uncut(mesh), is_bad, current.periods())
        finer = _ClassifiedMesh(tracker, pieces.as_mesh(mesh), pieces.inherited(current.curves, -1))
        before, after = (np.bincount(each.curves[each.curves >= 0]) for each in (current, finer))
        current = finer.placed(np.flatnonzero(after > before), np.zeros(len(finer.mesh.points)))
        if (_measures(finer.mesh, current.mesh) <= 0).any():
            break
    return None


def _measures(old: CleanMesh, new: CleanMesh) -> Array:
    """The lesser of the ratios by which each cell's area and its quality have changed."""
    before, after = old.points[old.cells], new.points[new.cells]
    areas = [determinant(each[:, 1:3] - each[:, :1]) for each in (before, after)]
    quality = [cell_quality(each, old.order) for each in (before, after)]
    return np.minimum(areas[1] / areas[0], quality[1] / np.maximum(quality[0], 1e-9))
