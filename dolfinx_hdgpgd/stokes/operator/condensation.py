"""Static condensation of a batch of cells onto (û, ρ).

L goes first, by the scalar mass matrix; then u, by the scalar stiffness matrix S; then the
pressure less its constant part ρ, by its own Schur complement P.
"""

import contextlib

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.batch import Blocks, times
from dolfinx_hdgpgd.hdg.reference import ReferenceCell
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL


class Condensed:
    """The local problems of a batch, factorised.

    Vectors are arrays (cells, vectors, slots). Their condensed part is (cells, vectors,
    dim * trace + 1): û component by component, then ρ.
    """

    def __init__(self, cell: ReferenceCell, blocks: Blocks) -> None:
        assert blocks.mass is not None and blocks.derivative is not None
        self._cell = cell
        cells, dim, n = len(blocks.mass), cell.dim, cell.basis
        derivative = blocks.derivative.reshape(cells, dim, n, -1)
        self._mass_inverse = _inverse(blocks.mass)
        self._gradient = (self._mass_inverse[:, None] @ derivative).reshape(cells, dim * n, -1)
        stiffness = blocks.derivative.mT @ self._gradient
        stiffness += blocks.stabilisation
        if blocks.resistance is not None:
            stiffness[:, :n, :n] += blocks.resistance

        # All components share S, except that the hoop strain stiffens the radial one.
        interior, self._divergence = stiffness[:, None, :n, :n], derivative[..., 1:, :n].copy()
        if blocks.hoop is not None:
            self._hoop_strain = self._mass_inverse @ blocks.hoop
            interior = np.repeat(interior, dim, axis=1)
            interior[:, RADIAL] += blocks.hoop @ self._hoop_strain
            self._divergence[:, RADIAL] += blocks.hoop[:, 1:]
        self._stiffness_inverse = _inverse(interior)
        # u = S⁻¹ f - extension û + response p
        self._extension = self._stiffness_inverse @ stiffness[:, None, :n, n:]
        self._response = self._stiffness_inverse @ self._divergence.mT
        self._trace_stiffness = (
            stiffness[:, None, n:, n:] - stiffness[:, None, n:, :n] @ self._extension
        )
        self._outflow = derivative[:, :, 0, n:].reshape(cells, -1)
        source = derivative[..., 1:, n:] - self._divergence @ self._extension
        # On a thin cell P is nearly singular. Products with P⁻¹ = Rᵀ R would lose twice as many
        # digits as those with R do.
        self._root = _inverse((self._divergence @ self._response).sum(1), of_root=True)
        # R times the divergence due to û
        self._source = self._root @ source.swapaxes(1, 2).reshape(cells, n - 1, -1)

    def matrices(self) -> Array:
        """Each cell's share of the global matrix [[K, G], [Gᵀ, 0]]."""
        size, trace = self._source.shape[2], self._cell.trace
        matrices = np.empty((len(self._source), size + 1, size + 1))
        np.matmul(self._source.mT, self._source, matrices[:, :-1, :-1])
        for component in range(self._cell.dim):
            own = slice(component * trace, (component + 1) * trace)
            matrices[:, own, own] += self._trace_stiffness[:, component % self._extension.shape[1]]
        matrices[:, -1, :-1] = matrices[:, :-1, -1] = -self._outflow
        matrices[:, -1, -1] = 0.0
        return matrices

    def times(self, condensed: Array) -> Array:
        """`condensed` vectors times `matrices`, from factors that hold a quarter of the entries."""
        trace, level = condensed[..., :-1], condensed[..., -1:]
        by_component = trace.reshape(*trace.shape[:2], self._cell.dim, -1)
        traction = trace @ self._source.mT @ self._source
        traction += _by_component(by_component, self._trace_stiffness).reshape(trace.shape)
        traction -= level * self._outflow[:, None]
        return np.concatenate([traction, -(trace @ self._outflow[..., None])], axis=-1)

    def eliminate(self, load: Array, solution: Array) -> Array:
        """Write the solution for zero û and ρ into `solution`. Returns the condensed load."""
        cell, cells, count = self._cell, *load.shape[:2]
        dim, n = cell.dim, cell.basis
        force, mixed_load, volume = cell.split(load)
        velocity, mixed, pressure = cell.split(solution)
        tensor_load = mixed_load[:, :, : dim * dim].reshape(cells, count, dim, -1)
        force = force - times(tensor_load, self._gradient)
        if cell.axisymmetric:
            force[:, :, RADIAL, :n] -= mixed_load[:, :, -1] @ self._hoop_strain
        body = force[..., :n]
        mixed[...] = -times(mixed_load, self._mass_inverse)
        velocity[..., :n] = _by_component(body, self._stiffness_inverse)
        excess = volume[..., 1:] + times(
            body.reshape(cells, count, -1), self._response.reshape(cells, dim * n, -1)
        )
        partial = -(excess @ self._root.mT)
        pressure[..., 1:] = partial @ self._root
        traction = force[..., n:] - _by_component(body, self._extension)
        traction = traction.reshape(cells, count, -1) + partial @ self._source
        return np.concatenate([traction, volume[..., :1]], axis=-1)

    def recover(self, condensed: Array, solution: Array) -> None:
        """Complete the `solution` that `eliminate` began, given û and ρ."""
        cell, cells, count = self._cell, *condensed.shape[:2]
        dim, n = cell.dim, cell.basis
        velocity, mixed, pressure = cell.split(solution)
        trace = condensed[..., :-1]
        pressure[..., 0] = condensed[..., -1]
        pressure[..., 1:] -= trace @ self._source.mT @ self._root
        velocity[..., n:] = trace = trace.reshape(cells, count, dim, -1)
        pushed = pressure[..., 1:] @ self._response.reshape(cells, dim * n, -1).mT
        velocity[..., :n] += pushed.reshape(cells, count, dim, n)
        velocity[..., :n] -= _by_component(trace, self._extension.mT)
        gradient = times(velocity, self._gradient.mT)
        mixed[:, :, : dim * dim] -= gradient.reshape(cells, count, dim * dim, n)
        if cell.axisymmetric:
            mixed[:, :, -1] -= velocity[:, :, RADIAL, :n] @ self._hoop_strain.mT


def _by_component(rows: Array, matrices: Array) -> Array:
    """Rows (cells, vectors, dim, k) times matrices (cells, 1 or dim, k, l)."""
    if matrices.shape[1] == 1:
        return times(rows, matrices[:, 0])
    return (rows.swapaxes(1, 2) @ matrices).swapaxes(1, 2)


def _inverse(matrices: Array, of_root: bool = False) -> Array:
    """The inverses of matrices that are positive definite on any valid shape, or of their roots."""
    with contextlib.suppress(np.linalg.LinAlgError):
        inverses = np.linalg.inv(np.linalg.cholesky(matrices) if of_root else matrices)
        if (np.einsum("...ii->...i", inverses) > 0).all():
            return inverses
    raise HDGPGDError(
        "The factorisation failed, because a cell of this shape is inside out or flat. "
        "See mapping.distortion(mesh), and narrow the parameters' ranges."
    )
