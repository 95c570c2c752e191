"""How the nodes inside a face follow it, once those on its edges are placed, in Gmsh's process.

A first guess moves all the nodes. What it misses at the rim is spread inwards as a harmonic
function, and the result is projected on the surface. As in the extension into the volume, facets
are stiffened where that function is steep, until it is about equally steep everywhere.
"""

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.sparse.linalg import splu

from dolfinx_hdgpgd.cells.stiffening import assembled, energy_products, stiffened
from dolfinx_hdgpgd.core.parallel import Array, Serial
from dolfinx_hdgpgd.gmsh_process.tracking.entities import Face

_HARMLESS = 0.2  # a steepness that needs no stiffening
# The pull of an affine fit towards a similarity. It only matters across a rim that is nearly flat.
_RIDGE = 0.02
_CLEARLY_BETTER = 1.05  # a ratio of strains
_ROUND_OFF = 1e-10  # of a face's size


class FaceMesh:
    """The mesh of one face. Call `sample` in some shapes and `calibrate`, before `place`.

    There are two guesses. One is the affine map that best fits the rim. The other keeps each
    node's fractions of the surface's parameters, which is exact unless they jump between shapes.

    Args:
        face: The face in the reference shape.
        points: All the tracked nodes; shape (nodes, 3).
        facets: The facets of this face; shape (facets, nodes).
        is_on_edge: Whether each node follows an edge.
        order: The degree of the facets.

    Attributes:
        inner: The nodes that it places.
    """

    def __init__(
        self, face: Face, points: Array, facets: Array, is_on_edge: Array, order: int
    ) -> None:
        self._nodes, self._facets = np.unique(facets, return_inverse=True)
        self._points, self._is_rim = points[self._nodes], is_on_edge[self._nodes]
        self.inner = self._nodes[~self._is_rim]
        self._is_flat, self._is_spread = face.kind == "Plane", len(set(self._is_rim)) == 2
        is_ruled = face.kind in ("Plane", "Cylinder")  # so that the rim tells all
        choices = [True] if not self._is_rim.any() else [False] if is_ruled else [False, True]
        self._keeps_parameters = choices[0]
        self._misfits: dict[bool, list[Array]] = {choice: [] for choice in choices}
        self._strains = dict.fromkeys(choices, 0.0)
        if True in choices:
            self._fractions = face.locate(self._points)
        if self._is_spread:
            self._gradients, products = energy_products(2, points[facets], order, order)
            self._matrices = np.einsum("fiaib->fab", products)
            self._factorise(np.ones(len(facets)))

    def sample(self, face: Face, positions: Array) -> None:
        """Try each guess in the open shape, given `positions` that are right on the edges."""
        for choice, misfits in self._misfits.items() if self._is_spread else ():
            moved = positions[self._nodes]
            misfits.append((moved - self._guess(face, moved, choice))[self._is_rim])
            if len(self._misfits) > 1:
                moved[~self._is_rim] = self._place(face, moved, choice)
                stretches = np.linalg.svdvals(self._gradients @ moved[self._facets][:, None])
                strain = np.abs(np.log(np.maximum(stretches[..., :2], 1e-9))).max()
                self._strains[choice] = max(self._strains[choice], strain)

    def calibrate(self) -> None:
        """Choose the guess and the stiffness that did best."""
        if not self._is_spread:
            return
        if len(self._strains) > 1:
            self._keeps_parameters = self._strains[True] <= _CLEARLY_BETTER * self._strains[False]
        misfits = np.hstack(self._misfits[self._keeps_parameters])
        spread, least = np.empty((len(self._nodes), misfits.shape[1])), np.inf

        def solve(stiffness: Array) -> tuple[Array, Array]:
            self._factorise(stiffness)
            spread[self._is_rim], spread[~self._is_rim] = misfits, self._spread(misfits)
            slopes = self._gradients @ spread[self._facets][:, None]
            slopes = slopes.reshape(*slopes.shape[:3], -1, 3)
            return stiffness, np.sqrt((slopes**2).sum(axis=(2, 4)).max(axis=(1, 2)))

        for stiffness, steepest in stiffened(Serial(), len(self._facets), solve):
            if steepest < (1 - 1e-6) * least:
                best, least = stiffness, steepest
            if least < _HARMLESS:
                break
        self._factorise(best)

    def place(self, face: Face, positions: Array) -> Array:
        """The positions of `inner` on `face`, given `positions` that are right on the edges."""
        if not len(self.inner):
            return np.empty((0, 3))
        return self._place(face, positions[self._nodes], self._keeps_parameters)

    def _place(self, face: Face, moved: Array, keeps_parameters: bool) -> Array:
        guess = self._guess(face, moved, keeps_parameters)
        if not self._is_spread:
            return guess
        misfit = (moved - guess)[self._is_rim]
        inner = guess[~self._is_rim] + self._spread(misfit)
        fits = np.abs(misfit).max() < _ROUND_OFF * np.ptp(guess, axis=0).max()
        return inner if self._is_flat or (keeps_parameters and fits) else face.nearest(inner)

    def _guess(self, face: Face, moved: Array, keeps_parameters: bool) -> Array:
        if keeps_parameters:
            return face.at(self._fractions)
        rim, origin = moved[self._is_rim], self._points[self._is_rim].mean(axis=0)
        offsets = self._points - origin
        before, after = offsets[self._is_rim], rim - rim.mean(axis=0)
        if self._is_flat:  # then all is linear in the rim, and stays in its plane
            return rim.mean(axis=0) + offsets @ np.linalg.lstsq(before, after, 1e-6)[0]
        turn = orthogonal_procrustes(before, after)[0]
        if np.linalg.det(turn) < 0:  # a flat rim does not tell a rotation from a reflection
            normal = np.linalg.svd(before.T @ after)[0][:, 2]
            turn -= 2 * np.outer(normal, normal @ turn)
        similarity = turn * np.linalg.norm(after) / np.linalg.norm(before)
        ridge = _RIDGE * np.vdot(before, before) * np.eye(3)
        matrix = np.linalg.solve(before.T @ before + ridge, before.T @ after + ridge @ similarity)
        return rim.mean(axis=0) + offsets @ matrix

    def _spread(self, misfit: Array) -> Array:
        return -self._factors.solve(self._coupling @ misfit)

    def _factorise(self, stiffness: Array) -> None:
        entries = stiffness[:, None, None] * self._matrices
        matrix = assembled(self._facets, entries, len(self._nodes))[~self._is_rim]
        self._coupling = matrix[:, self._is_rim]
        self._factors = splu(matrix[:, ~self._is_rim].tocsc())
