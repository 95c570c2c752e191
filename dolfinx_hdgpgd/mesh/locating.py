"""Which of a rank's curved cells hold given points."""

import dolfinx
import numpy as np

from dolfinx_hdgpgd.cells.quality import is_curved
from dolfinx_hdgpgd.cells.simplex import barycentric, cofactor, determinant, lagrange
from dolfinx_hdgpgd.core.parallel import Array

_ON_EDGE = 1e-7  # a barycentric coordinate this far below zero is still inside
_NEWTON_STEPS = 8
_BATCH = 2**13  # points at a time, which bounds the memory


class Locator:
    """A search in the owned cells of `mesh`, whose equispaced `nodes` are (cells, nodes, dim)."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, nodes: Array, order: int) -> None:
        self._nodes, self._order, self._dim = nodes, order, nodes.shape[2]
        owned = np.arange(len(nodes), dtype=np.int32)
        self._tree = dolfinx.geometry.bb_tree(mesh, self._dim, entities=owned, padding=0.0)
        self._to_straight = _inverse(nodes[:, 1 : self._dim + 1] - nodes[:, :1])
        self._is_curved = is_curved(nodes, order)
        # A curved side bulges between its nodes too, so twice their excursion is allowed.
        lowest = barycentric((nodes - nodes[:, :1]) @ self._to_straight).min(axis=1)
        self._least = 2 * np.minimum(lowest, 0) - _ON_EDGE

    def find(self, points: Array, skipped: Array | None = None) -> tuple[Array, Array, Array]:
        """Each pair of a point and a cell that holds it, with the barycentric coordinates there.

        Args:
            points: Coordinates; shape (points, dim).
            skipped: For each point, a cell that is not to be tried, or -1.
        """
        found = [(np.empty(0, int), np.empty(0, int), np.empty((0, self._dim + 1)))]
        for start in range(0, len(points) if len(self._nodes) else 0, _BATCH):
            padded = np.pad(points[start : start + _BATCH], ((0, 0), (0, 3 - self._dim)))
            boxes = dolfinx.geometry.compute_collisions_points(self._tree, padded)
            rows, cells = (
                start + np.repeat(np.arange(len(padded)), np.diff(boxes.offsets)),
                boxes.array,
            )
            if skipped is not None:
                rows, cells = rows[cells != skipped[rows]], cells[cells != skipped[rows]]
            offsets = points[rows] - self._nodes[cells, 0]
            places = np.einsum("pi,pij->pj", offsets, self._to_straight[cells])
            is_near = (barycentric(places) >= self._least[cells]).all(axis=1)
            rows, cells, places = rows[is_near], cells[is_near], places[is_near]
            curved = self._is_curved[cells]
            if curved.any():
                places[curved] = self._pull_back(
                    points[rows[curved]], cells[curved], places[curved]
                )
            weights = barycentric(places)
            is_inside = weights.min(axis=1) >= -_ON_EDGE
            found.append((rows[is_inside], cells[is_inside], weights[is_inside]))
        rows, cells, weights = map(np.concatenate, zip(*found, strict=True))
        return rows, cells, weights

    def _pull_back(self, points: Array, cells: Array, places: Array) -> Array:
        """The reference coordinates by Newton's method, and -1 where that does not converge."""
        origins = self._nodes[cells, :1]
        nodes, points = self._nodes[cells] - origins, points - origins[:, 0]
        active = np.arange(len(points))
        for _ in range(_NEWTON_STEPS):
            table = lagrange(self._dim, self._order).tabulate(1, places[active])[..., 0]
            values = table.swapaxes(0, 1) @ nodes[active]
            steps = np.einsum("pi,pij->pj", points[active] - values[:, 0], _inverse(values[:, 1:]))
            places[active] = (places[active] + steps).clip(-0.5, 1.5)
            active = active[np.abs(steps).max(axis=1) > _ON_EDGE]
            if not len(active):
                break
        places[active] = -1
        return places


def _inverse(matrices: Array) -> Array:
    """The inverses, which are finite but meaningless for singular matrices."""
    determinants = determinant(matrices)
    return cofactor(matrices).mT / np.where(determinants == 0, 1, determinants)[:, None, None]
