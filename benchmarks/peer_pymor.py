"""Peer (b): pyMOR's weak greedy, with a minimum-residual reduced basis.

The reduced model is that of pyMOR's `StationaryLSRBReductor`, which every run confirms. That class
projects the whole basis anew at each step, and `rb_greedy` visits the training set in a Python
loop, so together they would spend far longer than the snapshots take. The surrogate here updates
the normal equations by one border a step, and solves them for all training points at once.

"pymor" is the usual greedy, with one snapshot a step. "pymor-dual" is the primal-dual method: the
outputs' adjoints come from the same factorisation, join the basis, and correct the outputs.

An oracle stops both. They pay nothing for error control or for an explicit separated solution.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from peer_common import FIELD_TARGET, OUTPUT_TARGET, Array, Clock, Example, Run, announce
from peer_pymor_model import FreeUnknowns, FullOrder
from peer_truth import Truth, build_problem
from pymor.algorithms.gram_schmidt import gram_schmidt
from pymor.algorithms.greedy import WeakGreedySurrogate, weak_greedy
from pymor.core.exceptions import ExtensionError
from pymor.core.logger import set_log_levels
from pymor.parameters.base import Mu
from pymor.reductors.basic import StationaryLSRBReductor
from pymor.vectorarrays.interface import VectorArray

from dolfinx_hdgpgd.problem import discretisation_of
from dolfinx_hdgpgd.stokes.system import SeparatedStokes

TRAINING_GRID = (15, 15)
MOST_VECTORS = 120


class MinimumResidual(WeakGreedySurrogate):
    """The reduced model, whose residual is the greedy's error estimate.

    Args:
        full: The full-order model.
        dual: Whether adjoints join the basis and correct the outputs.
        training: The points that `evaluate` is asked about, by their numbers.
        after_step: Called with this object after each extension.

    Attributes:
        basis: The orthonormal reduced basis.
        snapshot_seconds: The "wall" and "cpu" time of the full-order solves.
    """

    def __init__(
        self, full: FullOrder, dual: bool, training: Array, after_step: Callable[..., None]
    ) -> None:
        self._full, self._dual, self._training, self._after_step = full, dual, training, after_step
        self._cases = len(full.system.cases) if dual else 1
        self._training_coefficients = self._coefficients(training)
        self.basis = full.model.solution_space.empty(reserve=MOST_VECTORS)
        self.snapshot_seconds = {"wall": 0.0, "cpu": 0.0}
        terms, loads, most = full.system.operator.terms, full.loads.shape[0], MOST_VECTORS
        self._images = [
            np.empty((most, len(reaching), rows.stop - rows.start))
            for rows, reaching in full.unknowns.groups
        ]
        self._load_gram = (full.loads @ full.loads.T).toarray()
        self._image_gram = np.zeros((terms, terms, most, most))
        self._load_images = np.zeros((loads, terms, most))
        self._load_basis = np.zeros((loads, most))
        self._galerkin = np.zeros((terms, most, most))

    def evaluate(self, mus: object, return_all_values: bool = False) -> Array | tuple[float, int]:
        """The relative residual on the training set, times the adjoints' if there are any."""
        residuals = self._solve(*self._training_coefficients, len(self.basis))[1]
        estimates = residuals[:, 0] * (residuals[:, 1:].max(axis=1) if self._dual else 1)
        if not len(self.basis):  # all are 1, and the centre is the best start
            estimates -= 1e-3 * np.linalg.norm(
                self._training - self._full.system.box.centre, axis=1
            )
        return estimates if return_all_values else (estimates.max(), int(estimates.argmax()))

    def extend(self, mu: int) -> None:
        """Add the snapshots at training point number `mu`."""
        clock, old = Clock(), len(self.basis)
        snapshots = self._full.solve(self._training[mu], self._cases)
        for name, seconds in clock.read().items():
            self.snapshot_seconds[name] += seconds
        snapshots.scal(1 / snapshots.norm())
        for _ in range(2):  # in blocks, which is faster than pyMOR's vector by vector
            snapshots -= self.basis.lincomb(self.basis.inner(snapshots))
        # The swimmer's flow is a uniform stream less its two adjoints, so one vector drops out.
        new = gram_schmidt(snapshots, atol=1e-9, rtol=1e-5, check=False, copy=False)
        self.basis.append(new)
        self._project(new, old)
        self._after_step(self)

    def predict(self, points: Array, size: int | None = None) -> tuple[VectorArray, Array]:
        """The flows and the outputs at `points`, from the first `size` vectors or from all."""
        size = len(self.basis) if size is None else size
        terms, loads = self._coefficients(points)
        coordinates = self._solve(terms, loads, size)[0]
        flow, reduced_loads = coordinates[:, 0], loads @ self._load_basis[:, :size]
        outputs = np.einsum("pcn,pn->pc", reduced_loads[:, 1:], flow)
        if self._dual:
            image = np.einsum("pq,qmn,pn->pm", terms, self._galerkin[:, :size, :size], flow)
            outputs += np.einsum("pcn,pn->pc", coordinates[:, 1:], reduced_loads[:, 0] - image)
        return self.basis[:size].lincomb(flow.T), outputs + self._full.output_offsets(points)

    def _coefficients(self, points: Array) -> tuple[Array, Array]:
        return self._full.system.operator.coefficients(points), self._full.load_coefficients(points)

    def _solve(self, terms: Array, loads: Array, size: int) -> tuple[Array, Array]:
        """The coordinates, (points, cases, size), and relative residuals, (points, cases)."""
        loads, pairs = loads[:, : self._cases], terms[:, :, None] * terms[:, None]
        matrices = np.tensordot(pairs, self._image_gram[..., :size, :size], 2)
        sides = np.tensordot(loads[..., None] * terms[:, None, None], self._load_images[..., :size])
        coordinates = np.linalg.solve(matrices, sides.mT).mT
        explained = (coordinates * sides).sum(axis=2) / (loads @ self._load_gram * loads).sum(
            axis=2
        )
        return coordinates, np.sqrt(np.abs(1 - explained))

    def _project(self, new: VectorArray, old: int) -> None:
        """Border the small matrices with the `new` vectors, which follow `old` others."""
        full, size = self._full, old + len(new)
        images = np.array([term.apply(new).to_numpy().T for term in full.model.operator.operators])
        border = np.zeros((len(images), len(images), size, len(new)))
        for (rows, terms), stored in zip(full.unknowns.groups, self._images, strict=True):
            stored[old:size] = images[terms, :, rows].swapaxes(0, 1)
            flat = stored[:size].reshape(-1, stored.shape[2])
            products = flat @ flat[old * len(terms) :].T
            products = products.reshape(size, len(terms), len(new), len(terms))
            border[np.ix_(terms, terms)] += products.transpose(1, 3, 0, 2)
            if self._dual:
                products = flat[old * len(terms) :] @ self.basis.to_numpy()[rows]
                products = products.reshape(len(new), len(terms), size)
                self._galerkin[terms, old:size, :size] += products.swapaxes(0, 1)
        self._galerkin[:, :old, old:size] = self._galerkin[:, old:size, :old].mT
        self._image_gram[..., :size, old:size] = border
        self._image_gram[..., old:size, :size] = border.transpose(1, 0, 3, 2)
        for term, vector in np.ndindex(images.shape[:2]):
            self._load_images[:, term, old + vector] = full.loads @ images[term, vector]
        self._load_basis[:, old:size] = full.loads @ new.to_numpy()


def measure(example: Example, folder: Path, dual: bool) -> list[Run]:
    """The time and the true errors after each greedy step, until both targets are met."""
    set_log_levels({"pymor": "WARN"})
    truth, runs = Truth(example, folder), []
    unknowns = FreeUnknowns(truth.system)
    stokes = discretisation_of(build_problem(example)).stokes

    def record(reduced: MinimumResidual) -> None:
        steps, size = len(runs) + 1, len(reduced.basis)
        run = {"series": "pymor-dual" if dual else "pymor", **clock.read()}
        with clock.paused():
            flows, outputs = reduced.predict(truth.points)
            run |= truth.errors(full.states(truth.points, flows), outputs)
            run |= {"setting": f"{steps} steps", "factorisations": steps, "modes": size}
            runs.append(announce(run | {"snapshots": dict(reduced.snapshot_seconds)}))
        is_done = run["output_error"] <= OUTPUT_TARGET and run["field_error"] <= FIELD_TARGET
        if is_done or size + 1 + len(example.outputs) > MOST_VECTORS:
            raise ExtensionError  # which is how a surrogate ends pyMOR's loop

    clock = Clock()
    full = FullOrder(SeparatedStokes(stokes, OUTPUT_TARGET), unknowns)
    training = example.chebyshev_grid(TRAINING_GRID, ends=True).reshape(-1, 2)
    reduced = MinimumResidual(full, dual, training, record)
    weak_greedy(reduced, range(len(training)))
    _confirm(full, reduced, truth.points[-1])
    return runs


def _confirm(full: FullOrder, reduced: MinimumResidual, point: Array, size: int = 3) -> None:
    """Check that pyMOR's own reductor gives the same flow from the same basis."""
    reductor = StationaryLSRBReductor(full.model, reduced.basis[:size].copy())
    theirs = reductor.reconstruct(reductor.reduce().solve(Mu(mu=point)))
    gap = (reduced.predict(point[None], size)[0] - theirs).norm() / theirs.norm()
    assert gap[0] < 1e-6, f"The surrogate differs from pyMOR's reductor by {gap[0]:.0e}."
