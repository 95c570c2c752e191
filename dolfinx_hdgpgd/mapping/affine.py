"""The determinant and cofactor of a mapping's Jacobian, in exact separated form.

J = Σ_k φ_k(μ) J_k. In `dim` dimensions the determinant is a symmetric multilinear function of
`dim` matrices and the cofactor of `dim - 1`, so both expand into products of modes.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.linalg import independent_columns, numerical_rank
from dolfinx_hdgpgd.core.parallel import Array, largest
from dolfinx_hdgpgd.mapping.deformation import Deformation

_ROUND_OFF = 1e-12


def mixed_cofactor(matrices: Sequence[Any]) -> list[list[Any]]:
    """The symmetric multilinear function of `dim - 1` matrices that is cof(J) when all are J.

    It indexes its arguments as `matrix[i, j]`, so it serves NumPy and UFL alike.
    """
    if len(matrices) == 1:
        (a,) = matrices
        return [[a[1, 1], -a[1, 0]], [-a[0, 1], a[0, 0]]]
    a, b = matrices
    others = [(1, 2), (2, 0), (0, 1)]
    return [
        [
            (a[m, p] * b[n, q] + b[m, p] * a[n, q] - a[m, q] * b[n, p] - b[m, q] * a[n, p]) / 2
            for p, q in others
        ]
        for m, n in others
    ]


def mixed_determinant(matrices: Sequence[Any]) -> Any:
    """The symmetric multilinear function of `dim` matrices that is det(J) when all are J."""
    dim, cofactor = len(matrices), mixed_cofactor(matrices[1:])
    return sum(matrices[0][i, j] * cofactor[i][j] for i, j in np.ndindex(dim, dim)) / dim


@dataclass(frozen=True, eq=False)
class Product:
    """One product of modes in the expansion of a determinant or cofactor.

    Attributes:
        modes: The modes whose Jacobians are multiplied.
        radius: The mode whose y component multiplies them too, in axisymmetric flow.
        support: For each cell, whether the product is non-zero there.
    """

    modes: tuple[int, ...]
    radius: int | None
    support: Array

    @property
    def monomial(self) -> tuple[int, ...]:
        """The modes whose factors multiply this product. That of mode 0 is 1, and left out."""
        return tuple(sorted(mode for mode in (*self.modes, self.radius) if mode))

    @property
    def orderings(self) -> int:
        """How often the product occurs in the expansion."""
        repeats = [math.factorial(self.modes.count(mode)) for mode in set(self.modes)]
        return math.factorial(len(self.modes)) // math.prod(repeats)


class ModeJacobians:
    """The Jacobian J_k = ∂M_k/∂X and the radius of each mode, at a few points of every cell.

    Attributes:
        deformation: The mapping.
        axisymmetric: Whether the radius weights the measures.
        jacobians: (modes, cells, points, i, j).
        radii: (modes, cells, points): the y component, or else 1 for mode 0 and 0 for the rest.
        strains: (modes, cells): whether J_k is non-zero on each cell.
        lifts: (modes, cells): whether the radius is.
    """

    def __init__(self, deformation: Deformation, axisymmetric: bool) -> None:
        self.deformation, self.axisymmetric = deformation, axisymmetric
        comm, dim = deformation.domain.comm, deformation.domain.dim
        # A polynomial that vanishes at a few random points of a cell vanishes on it.
        points = np.random.default_rng(0).dirichlet(np.ones(dim + 1), 4)[:, 1:]
        tangents = deformation.tangents(points)
        self.jacobians = tangents @ np.linalg.inv(tangents[0])
        nodes = np.abs(deformation.nodes)
        reach = largest(comm, nodes.max(axis=(1, 2, 3), initial=0))
        sizes = np.abs(self.jacobians).max(axis=(2, 3, 4))
        # A translation's Jacobian is round-off, which its own size would magnify.
        self._sizes = largest(comm, sizes.max(axis=1, initial=0)) + reach / reach[0]
        self.strains = sizes > _ROUND_OFF * self._sizes[:, None]
        self.radii = np.zeros(tangents.shape[:3])
        self.lifts = np.zeros(self.strains.shape, bool)
        self.radii[0] = self.lifts[0] = self.strains[0] = True
        if axisymmetric:
            self.radii = deformation.positions(points)[..., 1]
            self.lifts |= nodes[..., 1].max(axis=2) > _ROUND_OFF * reach[:, None]

    @property
    def moving(self) -> Array:
        """(modes, cells): whether each mode enters the operator on each cell."""
        return self.strains | self.lifts

    def unit_sized(self) -> Array:
        """The Jacobians as (modes, i, j, cells, points), with largest entries near 1."""
        sizes = np.where(self._sizes > 0, self._sizes, 1.0)
        return np.moveaxis(self.jacobians / sizes[:, None, None, None, None], (3, 4), (1, 2))

    @functools.cached_property
    def monomials(self) -> list[tuple[int, ...]]:
        """The products of factors whose modes overlap somewhere. Collective."""
        domain = self.deformation.domain
        patterns = np.vstack(domain.comm.allgather(np.unique(self.moving.T, axis=0)))
        overlaps = np.unique(patterns, axis=0).T.astype(float)
        meet = overlaps @ overlaps.T > 0
        return [
            modes
            for count in range(domain.dim + self.axisymmetric + 1)
            for modes in itertools.combinations_with_replacement(range(1, len(meet)), count)
            if all(meet[pair] for pair in itertools.combinations_with_replacement(modes, 2))
        ]

    def monomial_rank(self) -> int:
        """How many of `monomials` are linearly independent: about the terms of an exact sum."""
        return numerical_rank(_sampled(self.deformation, self.monomials))


class SeparatedJacobian:
    """det J, w det J and w cof J, each as Σ_q coefficients(μ)[q] Σ share(product)[q] product.

    The weight w is the deformed radius in axisymmetric flow, and otherwise 1. Products that vanish
    everywhere are dropped. The coefficients are linearly independent, and the first is 1.
    """

    def __init__(self, modes: ModeJacobians) -> None:
        self._deformation = deformation = modes.deformation
        self._comm, dim = deformation.domain.comm, deformation.domain.dim
        jacobians = modes.unit_sized()
        self.determinant = self._products(jacobians, dim, mixed_determinant)
        self.weighted_cofactor = self._products(jacobians, dim - 1, mixed_cofactor)
        self.weighted_determinant = self.determinant
        if modes.axisymmetric:
            self.weighted_cofactor = self._times_radius(self.weighted_cofactor, modes.lifts)
            self.weighted_determinant = self._times_radius(self.determinant, modes.lifts)

        products = self.determinant + self.weighted_determinant + self.weighted_cofactor
        monomials = sorted({each.monomial for each in products}, key=lambda m: (len(m), m))
        chosen, shares = independent_columns(_sampled(deformation, monomials))
        self._monomials = [monomials[column] for column in chosen]
        self._shares = dict(zip(monomials, shares.T, strict=True))

    def coefficients(self, points: Array) -> Array:
        """The parametric coefficient of each term, (points, terms)."""
        return _evaluate(self._deformation, self._monomials, points)

    def share(self, product: Product) -> Array:
        """The multiple of `product` that goes into each term."""
        return product.orderings * self._shares[product.monomial]

    def _products(self, jacobians: Array, count: int, mixed: Callable) -> list[Product]:
        products = []
        for modes in itertools.combinations_with_replacement(range(len(jacobians)), count):
            values = np.abs(mixed([jacobians[mode] for mode in modes]))
            size = values.max(axis=(*range(values.ndim - 2), -1))
            products.append(Product(modes, None, (size > _ROUND_OFF) | (not any(modes))))
        return self._non_zero(products)

    def _times_radius(self, products: list[Product], lifts: Array) -> list[Product]:
        pairs = itertools.product(products, enumerate(lifts))
        return self._non_zero([Product(p.modes, k, p.support & cells) for p, (k, cells) in pairs])

    def _non_zero(self, products: list[Product]) -> list[Product]:
        anywhere = largest(self._comm, [each.support.any() for each in products])
        return list(itertools.compress(products, anywhere))


def _evaluate(deformation: Deformation, monomials: list[tuple[int, ...]], points: Array) -> Array:
    # Mode 0, whose factor is 1, pads the short monomials.
    padded = np.array([(*each, 0, 0, 0)[:3] for each in monomials])
    return deformation.factors(points)[:, padded].prod(axis=2)


def _sampled(deformation: Deformation, monomials: list[tuple[int, ...]]) -> Array:
    points = np.vstack([deformation.box.sample(1000 + 2 * len(monomials)), deformation.features])
    return _evaluate(deformation, monomials, points)
