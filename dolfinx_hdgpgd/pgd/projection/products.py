"""From the spatial vectors to the reduced problem, one new vector at a time.

The norm of a residual has two levels. A sketch, scaled by the operator's diagonal, sees its rough
part. Its products with the basis, scaled by their energy, see the smooth part, which does far more
harm than the diagonal suggests. The second level alone would be an unstable Galerkin method.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csc_array

from dolfinx_hdgpgd.core.parallel import Array, on_root, slices, total
from dolfinx_hdgpgd.parametric.designs import some_corners
from dolfinx_hdgpgd.pgd.error_measure import SIZE
from dolfinx_hdgpgd.pgd.projection.basis import Basis, appended
from dolfinx_hdgpgd.pgd.projection.reduced_problem import ReducedProblem
from dolfinx_hdgpgd.pgd.system import ParametricSystem, require_symmetric

_SMOOTH_WEIGHT = 2.0  # errors change little from 1 to 3
_LEAST_ENERGY = 1e-6  # of a unit vector
# The least residual of a sketch is about √(1 - vectors / rows) of the true one, and the true one of
# its solution is larger by as much. These keep that within a fifth.
_FIRST_ROWS, _ROWS_PER_VECTOR = 512, 3
_MOST_CONDITION = 1e9  # of the normal equations, which then lose 1e-7 of a solution
_AT_ONCE = 24  # vectors, so that the work arrays stay small


class Projection:
    """A growing basis, and the system's products with it. Construction is collective.

    Attributes:
        basis: The spatial vectors.
        reduced: The reduced problem on them, which is replaced when the basis grows.
    """

    def __init__(self, system: ParametricSystem) -> None:
        require_symmetric(system)
        self._system, cases = system, system.cases
        self._loads = np.vstack([case.load.vectors for case in cases])
        liftings = np.vstack([case.lifting.vectors for case in cases])
        self.basis = Basis(system.comm, system.norms.weights, liftings)
        self._by_qr = False
        self._start_sketch(_FIRST_ROWS)
        self._galerkin = np.empty((system.operator.terms, 0, 0))
        self._load_products = np.empty((len(self._loads), 0))
        self._field_products = np.empty((2, len(system.norms.fields), system.operator.terms, 0, 0))
        self._bilinear: Array | None = None
        self._project(liftings)
        self.reduced = self._reduced()

    def add(self, vectors: Array, sizes: Array | float = 0.0) -> None:
        """Add what is new in free `vectors`, less the round-off on these `sizes`. Collective."""
        vectors = self.basis.new_directions(vectors, sizes)
        self._lengthen_sketch(len(self.basis.free) + len(vectors))
        for batch in slices(len(vectors), _AT_ONCE):
            self.basis.append(vectors[batch])
            self._project(vectors[batch])
        if not len(vectors):
            return
        self.reduced = self._reduced()
        if not self._by_qr and on_root(self._system.comm, self._loses_digits):
            self._by_qr = True
            self.reduced = self._reduced()

    def residuals(self, terms: Array, loads: Array, coordinates: Array) -> Array:
        """Whole residuals, (rows, size), from rows of the arrays of `Solutions`."""
        residuals = np.empty((len(terms), self._loads.shape[1]))
        for batch in self._system.operator.batches:
            vectors = coordinates @ self.basis.vectors[: coordinates.shape[1], batch.rows]
            applied = batch.apply_sum(terms, vectors)
            np.subtract(loads @ self._loads[:, batch.rows], applied, out=residuals[:, batch.rows])
        return residuals

    @property
    def _rough(self) -> Array:
        return self._storage[: self._count]

    def _start_sketch(self, rows: int) -> None:
        """Begin the sketches again, with the loads. Rows of a sketch add up to a shorter sketch."""
        system, sketch = self._system, self._system.norms.sketch
        if rows < (count := sketch.shape[0]):
            sums = np.ones(count), (np.arange(count) % rows, np.arange(count))
            sketch = csc_array(sums) @ sketch
        self._sketches = [sketch[:, batch.rows] for batch in system.operator.batches]
        self._null = np.linalg.qr(total(system.comm, sketch @ system.norms.null_loads.T))[0]
        self._storage, self._count = np.empty((0, sketch.shape[0])), 0
        self._add_sketches(total(system.comm, sketch @ self._loads.T).T)

    def _lengthen_sketch(self, modes: int) -> None:
        """Make enough rows for so many `modes`, which may mean sketching the basis again."""
        rows, old = self._rough.shape[1], self.basis.vectors
        while rows < _ROWS_PER_VECTOR * modes:
            rows *= 2
        if min(rows, self._system.norms.sketch.shape[0]) > self._rough.shape[1]:
            self._start_sketch(rows)
            for batch in slices(len(old), _AT_ONCE):
                self._add_terms(old[batch], old[:0])

    def _loses_digits(self) -> bool:
        """Whether the normal equations are ill conditioned at some corners of the box."""
        box, reduced = self._system.box, self.reduced
        corners = np.vstack([box.lower, box.upper, some_corners(box, 4)])
        matrices = reduced.matrices(reduced.data(corners).terms, reduced.modes)
        matrices /= np.linalg.norm(matrices, axis=2, keepdims=True)
        values = np.linalg.eigvalsh(matrices @ matrices.mT)
        return bool((_MOST_CONDITION * values[:, 0] < values[:, -1]).any())

    def _add_terms(self, new: Array, vectors: Array) -> Array:
        """Sketch each term times `new`. Returns this rank's share of those times `vectors`."""
        system = self._system
        sketches = np.zeros((len(new), system.operator.terms, self._rough.shape[1]))
        galerkin = np.zeros((system.operator.terms, len(new), len(vectors)))
        for batch, sketch in zip(system.operator.batches, self._sketches, strict=True):
            part = new[:, batch.rows]
            for terms, applied in batch.apply_each(part) if part.any() else ():
                shape, applied = applied.shape[:2], applied.reshape(-1, part.shape[1])
                sketches[:, terms] += (sketch @ applied.T).reshape(-1, *shape).T
                products = applied @ vectors[:, batch.rows].T
                galerkin[terms] += products.reshape(*shape, len(vectors))
        self._add_sketches(total(system.comm, sketches).reshape(-1, sketches.shape[2]))
        return galerkin

    def _project(self, new: Array) -> None:
        """Extend the small matrices by the `new` vectors, which end the basis."""
        system, vectors = self._system, self.basis.vectors
        galerkin = self._add_terms(new, vectors)
        self._galerkin = _bordered(self._galerkin, total(system.comm, galerkin))
        products = total(system.comm, self._loads @ new.T)
        self._load_products = np.hstack([self._load_products, products])
        rows = system.norms.field_products(new, vectors)
        self._field_products = _bordered(self._field_products, rows)
        if system.quantities.bilinear:
            rows = system.quantities.bilinear[1].products(new, vectors)
            self._bilinear = rows if self._bilinear is None else _bordered(self._bilinear, rows)

    def _reduced(self) -> ReducedProblem:
        return ReducedProblem(
            self._system,
            self.basis.liftings,
            self._rough,
            self._smooth(),
            self._by_qr,
            self._galerkin,
            self._load_products,
            self._field_products,
            self._bilinear,
        )

    def _add_sketches(self, sketches: Array) -> None:
        if self._null.size:
            sketches = sketches - sketches @ self._null @ self._null.T
        self._storage = appended(self._storage, self._count, sketches)
        self._count += len(sketches)

    def _smooth(self) -> Array:
        """The smooth level of the norm: products with free vectors, orthonormal in energy."""
        system, free, modes = self._system, slice(self.basis.liftings, None), len(self.basis.free)
        if not modes:
            return np.empty((len(self._rough), 0))
        terms = system.operator.coefficients(system.box.centre[None])[0]
        weights = np.outer(system.norms.energy, terms)
        energy = np.tensordot(weights, self._field_products[SIZE], 2)[free, free]
        root = np.linalg.cholesky(energy + _LEAST_ENERGY * np.eye(modes))
        whitening = solve_triangular(root, _SMOOTH_WEIGHT * np.eye(modes), lower=True).T
        smooth, loads = np.empty((len(self._rough), modes)), len(self._loads)
        smooth[:loads] = self._load_products[:, free] @ whitening
        by_term = smooth[loads:].reshape(-1, system.operator.terms, modes).swapaxes(0, 1)
        np.matmul(self._galerkin[:, :, free], whitening, out=by_term)
        return smooth


def _bordered(matrices: Array, rows: Array) -> Array:
    """Symmetric `matrices` with more `rows`, which hold their own corner, and the same columns."""
    old, count = matrices.shape[-1], rows.shape[-1]
    larger = np.empty((*matrices.shape[:-2], count, count))
    larger[..., :old, :old] = matrices
    larger[..., old:] = rows.mT
    larger[..., old:, :] = rows
    return larger
