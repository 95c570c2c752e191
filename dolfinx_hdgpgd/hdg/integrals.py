"""Integrals over a patch as functions of the parameters, which then need no communication."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.contributions import Integrand
from dolfinx_hdgpgd.hdg.ordered_mesh import OrderedMesh
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Patch
from dolfinx_hdgpgd.hdg.separation import factor_features, peak, separated_integrand
from dolfinx_hdgpgd.parametric.coefficient import Coefficient, Function

_CANCELLED = 1e-11  # of the integral of its magnitude: a moment that is zero but for round-off
_ROUND_OFF = 1e-14

type Density = Callable[[MappedPoints], Array]


def entity_integrals(
    integrand: Integrand, patch: Patch, tolerance: float = 1e-12, size: float = 0.0
) -> tuple[Function, Array]:
    """The integral over each entity as a short sum, to a `tolerance` or to round-off on `size`.

    Returns:
        The coefficients, and each term's integrals, (terms, entities, components). Collective.
    """
    terms = separated_integrand(integrand, tolerance, size)
    shape = len(terms.vectors), len(patch.cells), len(patch.rule.weights), integrand.components
    return terms.coefficients, patch.rule.weights @ terms.vectors.reshape(shape)


def first_moments(
    mesh: OrderedMesh,
    patch: Patch,
    what: str,
    velocity: Density | None,
    groups: Array,
    factors: Sequence[Coefficient] = (),
) -> Function:
    """The integral of a `normal_flux` in each of some `groups` of cells, and then of x times it.

    The `groups` are (cells, groups). A moment that vanishes, as a normal's does on a closed
    surface, is exactly zero. Collective.
    """
    comm, x = mesh.comm, patch.sites.positions[:, 0]
    origin = total(comm, x.sum(axis=0)) / total(comm, len(x))
    size = np.sqrt(total(comm, ((x - origin) ** 2).sum()) / total(comm, len(x)))
    flux = normal_flux(mesh, patch, what, velocity, factors)

    def function(at: MappedPoints) -> Array:
        return flux.function(at) * np.insert((at.x - origin) / size, 0, 1.0, axis=2)

    integrand = replace(flux, function=function, components=1 + len(origin))
    coefficients, terms = entity_integrals(integrand, patch)
    integrals = total(comm, np.hstack([terms[..., 0] @ groups[patch.cells], terms[..., 1:].sum(1)]))
    shares = coefficients(np.vstack([integrand.samples(8), factor_features(factors, mesh.box)]))
    gross = total(comm, np.abs(shares @ terms[..., 0]).sum(axis=1))
    integrals *= (np.abs(shares @ integrals) > _CANCELLED * gross[:, None]).any(axis=0)
    areas, arms = np.hsplit(integrals, [groups.shape[1]])
    integrals = np.hstack([areas, size * arms + np.outer(areas.sum(axis=1), origin)])
    return lambda points: coefficients(points) @ integrals


def normal_flux(
    mesh: OrderedMesh,
    patch: Patch,
    what: str,
    velocity: Density | None,
    factors: Sequence[Coefficient],
) -> Integrand:
    """The flux of a `velocity`, against which a pressure does work, or with none the measure.

    The `velocity` depends on the user's `factors`. Collective.
    """

    def function(at: MappedPoints) -> Array:
        return np.vecdot(at.normal, velocity(at))[..., None] if velocity else at.measure

    flux = replace(mesh.integrand(patch, ("area", what), function, 1, True), factors=factors)
    if velocity is None:
        return flux
    # A circle that spins has no flux but for the round-off of its speed.
    motion = replace(mesh.integrand(patch, ("velocity", what), velocity), factors=factors)
    return replace(flux, noise=_ROUND_OFF * peak(motion))
