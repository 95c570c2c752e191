"""From the spatial vectors to the reduced problem, one new vector at a time.

The norm of a residual has two levels. A sketch, scaled by the operator's diagonal, sees its rough
part. Its products with the basis, scaled by their energy, see the smooth part, which does far more
harm than the diagonal suggests. The second level alone would be an unstable Galerkin method.
"""

import numpy as np
from scipy.linalg import solve_triangular

from dolfinx_hdgpgd.parallel import Array, total
from dolfinx_hdgpgd.pgd.basis import Basis
from dolfinx_hdgpgd.pgd.reduced import ReducedProblem
from dolfinx_hdgpgd.pgd.system import ParametricSystem

_SMOOTH_WEIGHT = 2.0  # errors change little from 1 to 3
_LEAST_ENERGY = 1e-6  # of a unit vector
_FOLDED_ROWS = 256  # enough for the norm of a residual, though not for minimising it


class Projection:
    """A growing basis, and the system's products with it. Construction is collective.

    Attributes:
        basis: The spatial vectors.
        reduced: The reduced problem on them, which each extension replaces.
    """

    def __init__(self, system: ParametricSystem) -> None:
        self._system, cases, sketch = system, system.cases, system.sketch
        self._loads = np.vstack([case.load.vectors for case in cases])
        liftings = np.vstack([case.lifting.vectors for case in cases])
        self.basis = Basis(system.comm, system.weights, liftings)
        self._sketches = [sketch[:, batch.rows] for batch in system.batches]
        self._inert = np.linalg.qr(total(system.comm, sketch @ system.inert_loads.T))[0]
        self._folds = np.arange(0, sketch.shape[0], -(-sketch.shape[0] // _FOLDED_ROWS))

        self._images, self._gram = np.empty((0, sketch.shape[0])), np.empty((0, 0))
        self._folded = np.empty((0, len(self._folds)))
        self._add_images(total(system.comm, sketch @ self._loads.T).T)
        self._galerkin = np.empty((system.terms, 0, 0))
        self._load_products = np.empty((len(self._loads), 0))
        self._field_products = np.empty((2, len(system.fields), system.terms, 0, 0))
        self._bilinear: Array | None = None
        self._project(liftings)

    def extend(self, vectors: Array) -> None:
        """Add `vectors` from `Basis.new_directions`. Collective."""
        if len(vectors):
            self.basis.append(vectors)
            self._project(vectors)

    def residuals(self, terms: Array, loads: Array, coordinates: Array) -> Array:
        """Whole residuals, (rows, size), from rows of the arrays of `Solutions`."""
        vectors = coordinates @ self.basis.vectors[: coordinates.shape[1]]
        residuals = loads @ self._loads
        residuals -= self._system.apply(terms, vectors)
        return residuals

    def _project(self, new: Array) -> None:
        """Extend the small matrices by the `new` vectors, which end the basis."""
        system, vectors = self._system, self.basis.vectors
        sketches = np.zeros((system.terms, len(new), self._images.shape[1]))
        galerkin = np.zeros((system.terms, len(new), len(vectors)))
        for batch, sketch in zip(system.batches, self._sketches, strict=True):
            if (part := new[:, batch.rows]).any():
                images = batch.apply_each(part)
                shape, images = (*images.shape[:2], -1), images.reshape(-1, part.shape[1])
                sketches[batch.terms] += (sketch @ images.T).T.reshape(shape)
                galerkin[batch.terms] += (images @ vectors[:, batch.rows].T).reshape(shape)
        sketches = total(system.comm, sketches).swapaxes(0, 1)
        self._add_images(sketches.reshape(-1, sketches.shape[2]))
        self._galerkin = _bordered(self._galerkin, total(system.comm, galerkin))
        products = total(system.comm, self._loads @ new.T)
        self._load_products = np.hstack([self._load_products, products])
        self._field_products = _bordered(self._field_products, system.field_products(new, vectors))

        if system.quantities.bilinear:
            rows = system.quantities.bilinear[1].products(new, vectors)
            self._bilinear = rows if self._bilinear is None else _bordered(self._bilinear, rows)
        smooth = self._smooth_images()
        self.reduced = ReducedProblem(
            system,
            self.basis.liftings,
            self._gram + smooth @ smooth.T,
            np.hstack([self._folded, smooth]),
            self._galerkin,
            self._load_products,
            self._field_products,
            self._bilinear,
        )

    def _add_images(self, sketches: Array) -> None:
        sketches = sketches - sketches @ self._inert @ self._inert.T
        self._images = np.vstack([self._images, sketches])
        self._folded = np.vstack([self._folded, np.add.reduceat(sketches, self._folds, 1)])
        self._gram = _bordered(self._gram, sketches @ self._images.T)

    def _smooth_images(self) -> Array:
        """The products of each image with free vectors that are orthonormal in energy."""
        system, free, modes = self._system, slice(self.basis.liftings, None), len(self.basis.free)
        if not modes:
            return np.empty((len(self._images), 0))
        weights = np.outer(system.energy, system.coefficients(system.box.centre[None])[0])
        energy = np.tensordot(weights, self._field_products[1, :, :, free, free], 2)
        root = np.linalg.cholesky(energy + _LEAST_ENERGY * np.eye(modes))
        by_vector = self._galerkin[:, :, free].swapaxes(0, 1).reshape(-1, modes)
        products = np.vstack([self._load_products[:, free], by_vector])
        return _SMOOTH_WEIGHT * solve_triangular(root, products.T, lower=True).T


def _bordered(matrices: Array, rows: Array) -> Array:
    """Symmetric `matrices` with more `rows`, which hold their own corner, and the same columns."""
    old, count = matrices.shape[-1], rows.shape[-1]
    larger = np.empty((*matrices.shape[:-2], count, count))
    larger[..., :old, :old] = matrices
    larger[..., old:] = rows.mT
    larger[..., old:, :] = rows
    return larger
