"""Loads and liftings as short sums over the parameter box, by empirical interpolation."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.core.empirical import EmpiricalBasis
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, largest, on_root
from dolfinx_hdgpgd.hdg.contributions import Contribution, Integrand
from dolfinx_hdgpgd.hdg.quadrature import Sites
from dolfinx_hdgpgd.parametric.features import feature_points
from dolfinx_hdgpgd.parametric.fingerprint import split_mix
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.parametric.separated import SeparatedVector

_MOST_TERMS = 200
_NOISE_FLOOR = 1e-13  # of the largest data of a kind, below which no term is sought
_SCANNED_SITES = 256  # at which a function of x is scanned for narrow features in the parameters


def separated_vector(parts: Sequence[Contribution], tolerance: float, size: int) -> SeparatedVector:
    """The sum of `parts` for every shape. Collective."""
    # Data that are round-off on one boundary are known as such only beside those of the others.
    sizes: dict[str, float] = {}
    for integrand in (part.integrand for part in parts):
        sizes[integrand.quantity] = max(peak(integrand), sizes.get(integrand.quantity, 0.0))

    def separated(part: Contribution) -> SeparatedVector:
        values = separated_integrand(part.integrand, tolerance, sizes[part.integrand.quantity])
        vectors, coefficients = np.zeros((len(values.vectors), size)), values.coefficients
        for vector, row in zip(vectors, values.vectors, strict=True):
            part.add_to(vector, row)

        def scaled(points: Array) -> Array:
            return coefficients(points) * part.scale(points)[:, None]

        return replace(values, vectors=vectors, coefficients=scaled)

    return SeparatedVector.sum([separated(part) for part in parts], size)


def separated_integrand(integrand: Integrand, tolerance: float, size: float) -> SeparatedVector:
    """The values as a short sum, to a relative `tolerance` or to round-off on `size`."""
    comm, box = integrand.deformation.domain.comm, integrand.deformation.box
    units, features = integrand.units, _features(integrand)
    basis = EmpiricalBasis(comm, len(units))
    floor = max(_NOISE_FLOOR * size, tolerance * integrand.floor, integrand.noise)
    points = np.vstack([integrand.samples(16 * len(box)), features])
    for seed in itertools.count(1):  # until fresh points teach it nothing
        terms = len(basis)
        error = max(
            basis.extend(integrand(chunk) / units, tolerance, floor, _MOST_TERMS)
            for chunk in integrand.chunks(points)
        )
        if len(basis) == terms:
            break
        if len(basis) == _MOST_TERMS:
            raise HDGPGDError(
                f"{integrand.what} cannot be separated to {tolerance:.0e} in {_MOST_TERMS} terms. "
                "A jump or kink that slides over the mesh does that: make the data smooth, "
                "give them in reference coordinates, or loosen the tolerances."
            )
        fresh = box.sample(16 * len(box) + 2 * len(basis), seed)
        points = np.vstack([fresh, _between(features, 2 * len(basis), seed)])

    # Every rank gets the sites of the pivots, so that the coefficients need no communication.
    sites, components = np.divmod(basis.pivots, integrand.components)
    gathered = Sites.joined(comm.allgather(integrand.sites.take(sites[basis.owners == comm.rank])))
    by_term = np.argsort(np.argsort(basis.owners, kind="stable"))
    at_pivots = replace(integrand, sites=gathered.take(by_term))
    columns = np.arange(len(basis)) * integrand.components + components
    pivot_units = at_pivots.units[columns]

    def coefficients(points: Array) -> Array:
        return basis.coefficients(at_pivots.local(points)[:, columns] / pivot_units)

    return SeparatedVector(basis.vectors * units, coefficients, error, tuple(features))


def factor_features(factors: Sequence[Callable[[Array], Array]], box: Box) -> Array:
    """Points that stand for the narrow features of some factors."""
    varying = [factor for factor in factors if getattr(factor, "axes", True)]
    if not varying:
        return np.empty((0, len(box)))
    return feature_points(lambda points: np.column_stack([f(points) for f in varying]), box)


def at_few_sites(integrand: Integrand) -> Integrand:
    """The integrand at a few hundred of its sites, which are the same on all ranks. Collective."""
    parts = integrand.deformation.domain.comm.allgather(_scattered(integrand.sites))
    return replace(integrand, sites=_scattered(Sites.joined(parts)))


def _features(integrand: Integrand) -> Array:
    deformation = integrand.deformation
    comm, box = deformation.domain.comm, deformation.box
    if not integrand.is_physical:  # it is then a smooth function of its factors
        own = on_root(comm, factor_features, integrand.factors, box)
    else:
        scanned = at_few_sites(integrand)
        units = scanned.units
        own = on_root(comm, feature_points, lambda points: scanned.local(points) / units, box)
    return np.vstack([deformation.features, own])


def _scattered(sites: Sites) -> Sites:
    """A pseudo-random choice, which depends on the positions and not on the partition."""
    positions = sites.positions[:, 0]
    keys = (positions @ np.sqrt([2.0, 3.0, 5.0])[: positions.shape[1]]).astype(np.float32)
    order = np.argsort(split_mix(keys.view(np.uint32).astype(np.uint64)), kind="stable")
    return sites.take(order[:_SCANNED_SITES])


def _between(features: Array, count: int, seed: int) -> Array:
    """Random points between neighbours among `features`, where a feature's flanks are."""
    if len(features) < 2:
        return features
    rng = np.random.default_rng(seed)
    spans = np.maximum(np.ptp(features, axis=0), np.finfo(float).tiny)
    first = features[rng.integers(len(features), size=count + len(features))]
    nearest = np.argsort(np.abs((first[:, None] - features) / spans).sum(axis=2), kind="stable")
    second = features[
        nearest[np.arange(len(first)), rng.integers(1, min(4, len(features)), len(first))]
    ]
    return first + rng.random((len(first), 1)) * (second - first)


def peak(integrand: Integrand) -> float:
    """About the largest value over the box. Collective."""
    chunks, units = integrand.chunks(integrand.samples(2)), integrand.units
    found = max(np.abs(integrand(chunk) / units).max(initial=0) for chunk in chunks)
    return float(largest(integrand.deformation.domain.comm, found))
