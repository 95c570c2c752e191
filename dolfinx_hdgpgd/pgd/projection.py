"""From the spatial vectors to the reduced problem, one new vector at a time.

The norm of a residual has two levels. A sketch, scaled by the operator's diagonal, sees its rough
part. Its products with the basis, scaled by their energy, see the smooth part, which does far more
harm than the diagonal suggests. The second level alone would be an unstable Galerkin method.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csc_array

from dolfinx_hdgpgd.parallel import Array, total
from dolfinx_hdgpgd.pgd.basis import Basis
from dolfinx_hdgpgd.pgd.least_squares import ImageProducts, ImageSketches
from dolfinx_hdgpgd.pgd.reduced import ReducedProblem
from dolfinx_hdgpgd.pgd.system import ParametricSystem

_SMOOTH_WEIGHT = 2.0  # errors change little from 1 to 3
_LEAST_ENERGY = 1e-6  # of a unit vector
_FOLDED_ROWS = 256  # enough for the norm of a residual, though not for minimising it
_FEW_TERMS = 40  # at which the two ways of `least_squares` cost the same, for 100 to 200 vectors
# The least residual of a sketch is about √(1 - vectors / rows) of the true one, and the true one of
# its solution is larger by as much. These keep that within a fifth.
_FIRST_ROWS, _ROWS_PER_VECTOR = 512, 3


class Projection:
    """A growing basis, and the system's products with it. Construction is collective.

    Attributes:
        basis: The spatial vectors.
        reduced: The reduced problem on them, which each extension replaces.
    """

    def __init__(self, system: ParametricSystem) -> None:
        self._system, cases = system, system.cases
        self._loads = np.vstack([case.load.vectors for case in cases])
        liftings = np.vstack([case.lifting.vectors for case in cases])
        self.basis = Basis(system.comm, system.weights, liftings)
        self._has_few_terms = system.terms <= _FEW_TERMS
        self._start_sketch(system.sketch.shape[0] if self._has_few_terms else _FIRST_ROWS)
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

    def images(self) -> Array:
        """The loads, and then each term times each vector, in the norm that is minimised."""
        return np.hstack([self._images, self._smooth_images()])

    @property
    def _images(self) -> Array:
        return self._storage[: self._count]

    def _start_sketch(self, rows: int) -> None:
        """Begin the images again, with the loads. Rows of a sketch add up to a shorter sketch."""
        system, sketch = self._system, self._system.sketch
        if rows < (count := sketch.shape[0]):
            sums = np.ones(count), (np.arange(count) % rows, np.arange(count))
            sketch = csc_array(sums) @ sketch
        self._sketches = [sketch[:, batch.rows] for batch in system.batches]
        self._inert = np.linalg.qr(total(system.comm, sketch @ system.inert_loads.T))[0]
        self._folds = np.arange(0, sketch.shape[0], -(-sketch.shape[0] // _FOLDED_ROWS))
        self._storage, self._count = np.empty((0, sketch.shape[0])), 0
        self._gram, self._folded = np.empty((0, 0)), np.empty((0, len(self._folds)))
        self._add_images(total(system.comm, sketch @ self._loads.T).T)

    def _lengthen_sketch(self, old: Array) -> None:
        """Keep enough rows for the basis, which may mean sketching its `old` vectors again."""
        rows, most = self._images.shape[1], self._system.sketch.shape[0]
        while rows < min(_ROWS_PER_VECTOR * len(self.basis.free), most):
            rows *= 2
        if rows > self._images.shape[1]:
            self._start_sketch(rows)
            for vector in old:
                self._add_terms(vector[None], old[:0])

    def _add_terms(self, new: Array, vectors: Array) -> Array:
        """Add the images of `new`. Returns this rank's share of their products with `vectors`."""
        system = self._system
        sketches = np.zeros((system.terms, len(new), self._images.shape[1]))
        galerkin = np.zeros((system.terms, len(new), len(vectors)))
        for batch, sketch in zip(system.batches, self._sketches, strict=True):
            if (part := new[:, batch.rows]).any():
                images = batch.apply_each(part)
                shape, images = images.shape[:2], images.reshape(-1, part.shape[1])
                sketches[batch.terms] += (sketch @ images.T).T.reshape(*shape, -1)
                products = images @ vectors[:, batch.rows].T
                galerkin[batch.terms] += products.reshape(*shape, len(vectors))
        sketches = total(system.comm, sketches).swapaxes(0, 1)
        self._add_images(sketches.reshape(-1, sketches.shape[2]))
        return galerkin

    def _project(self, new: Array) -> None:
        """Extend the small matrices by the `new` vectors, which end the basis."""
        system, vectors = self._system, self.basis.vectors
        self._lengthen_sketch(vectors[: len(vectors) - len(new)])
        galerkin = self._add_terms(new, vectors)
        self._galerkin = _bordered(self._galerkin, total(system.comm, galerkin))
        products = total(system.comm, self._loads @ new.T)
        self._load_products = np.hstack([self._load_products, products])
        self._field_products = _bordered(self._field_products, system.field_products(new, vectors))

        if system.quantities.bilinear:
            rows = system.quantities.bilinear[1].products(new, vectors)
            self._bilinear = rows if self._bilinear is None else _bordered(self._bilinear, rows)
        self.reduced = ReducedProblem(
            system,
            self.basis.liftings,
            self._least_squares(),
            self._galerkin,
            self._load_products,
            self._field_products,
            self._bilinear,
        )

    def _least_squares(self) -> ImageProducts | ImageSketches:
        smooth, modes = self._smooth_images(), len(self.basis.free)
        if not self._has_few_terms:
            return ImageSketches(modes, self._images, smooth)
        gram = self._gram + smooth @ smooth.T
        return ImageProducts(self._system.terms, modes, gram, np.hstack([self._folded, smooth]))

    def _add_images(self, sketches: Array) -> None:
        sketches = sketches - sketches @ self._inert @ self._inert.T
        count = self._count + len(sketches)
        if count > len(self._storage):
            # Pages that are never written take no memory, so room to grow is free.
            larger = np.empty((2 * count, sketches.shape[1]))
            larger[: self._count] = self._images
            self._storage = larger
        self._storage[self._count : count], self._count = sketches, count
        if self._has_few_terms:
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
        return products @ solve_triangular(root, _SMOOTH_WEIGHT * np.eye(modes), lower=True).T


def _bordered(matrices: Array, rows: Array) -> Array:
    """Symmetric `matrices` with more `rows`, which hold their own corner, and the same columns."""
    old, count = matrices.shape[-1], rows.shape[-1]
    larger = np.empty((*matrices.shape[:-2], count, count))
    larger[..., :old, :old] = matrices
    larger[..., old:] = rows.mT
    larger[..., old:, :] = rows
    return larger
