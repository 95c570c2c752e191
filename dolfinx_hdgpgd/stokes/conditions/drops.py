"""The pressure drops of all periodic pairs, which must be those of one pressure field.

Where some translations follow from others, as in a hexagonal cell, so do their drops. Otherwise the
sides would pump the fluid around the cell's corners.
"""

import numpy as np
from scipy.linalg import null_space

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.parametric.coefficient import Coefficient, Combination, product
from dolfinx_hdgpgd.stokes.conditions.boundary import Boundary, tags_of
from dolfinx_hdgpgd.stokes.operator.components import Components
from dolfinx_hdgpgd.stokes.operator.equations import Equations, Period

NEGLIGIBLE = 1e-4  # beside 1, in a relation between translations
_UNEVEN = 1e-3  # of the largest drop, which allows for values that a user has rounded
_CURE = (
    "For a mean pressure gradient G, each pair has the drop -G·t, where t leads from its first "
    "side to its second."
)


def impose_drops(equations: Equations, regions: Components) -> None:
    """Load each first side with its drop, after completing those that follow. Collective."""
    layout, periods = equations.layout, list(equations.periods)
    shares = np.eye(len(periods))
    if len(periods) > 1 and equations.joins_periods:
        shares = _shares(layout, periods, regions)
    for number, period in enumerate(periods):
        terms = [
            product(float(share), other.pressure_drop)
            for share, other in zip(shares[number], periods, strict=True)
            if share and other.has_drop
        ]
        drop = Coefficient.of(Combination(lambda *x: sum(x), 0, *terms), layout.box, "A drop")
        equations.periods[number] = period._replace(pressure_drop=drop, has_drop=bool(terms))
        if terms:
            first = Boundary.named(layout, period.sides[0])
            force = first.data("pressure", [(1.0, drop)], lambda at: -at.normal, scalar=True)
            equations.load("trace", first.patch, force)


def relations(layout: Layout, periods: list[Period]) -> Array:
    """Orthonormal combinations of the translations that vanish on all shapes, (count, pairs)."""
    steps = [(layout.deformation.spanning_factors @ each.translation).ravel() for each in periods]
    return null_space(np.transpose(steps), NEGLIGIBLE).T


def _shares(layout: Layout, periods: list[Period], regions: Components) -> Array:
    """The share of each stated drop in each imposed one, (pairs, pairs)."""
    ties, points = _ties(layout, periods, regions), layout.box.sample(200)
    drops = np.array([each.pressure_drop(points) for each in periods])
    allowed = _UNEVEN * np.abs(drops).max(axis=0) + 1e-12 * np.abs(drops).max()
    shares, is_open = np.eye(len(periods)), np.array([not each.is_drop_given for each in periods])
    if (np.abs(ties @ drops) <= allowed).all():
        return shares

    def named(chosen: Array) -> str:
        return ", ".join(repr(periods[number].sides) for number in np.flatnonzero(chosen))

    shares[is_open] = -np.linalg.pinv(ties[:, is_open], NEGLIGIBLE) @ (ties * ~is_open)
    shares[np.abs(shares) < NEGLIGIBLE] = 0.0
    excess = np.abs(ties @ shares @ drops) - allowed
    if excess.max() > 0:
        tie, worst = np.unravel_index(excess.argmax(), excess.shape)
        is_tied = (ties[tie] != 0) & ~is_open
        values = ", ".join(f"{each:.6g}" for each in drops[is_tied, worst])
        where = f" at {layout.box.describe(points[worst])}" if np.ptp(drops, axis=1).any() else ""
        raise HDGPGDError(
            f"The pressure drops of the periodic pairs {named(is_tied)} are {values}{where}, which "
            "fits no pressure field: one of these translations follows from the others, and so "
            f"must its drop. {_CURE} Or leave one drop out, with Periodic(), to have it completed."
        )
    is_loose = np.zeros_like(is_open)
    is_loose[is_open] = (np.abs(null_space(ties[:, is_open], NEGLIGIBLE)) > NEGLIGIBLE).any(axis=1)
    if (is_loose := is_loose & (np.abs(shares @ drops) > allowed).any(axis=1)).any():
        raise HDGPGDError(
            f"The periodic pairs {named(is_loose)} have no pressure drop. Zero does not fit the "
            f"other drops, and many values do, so give one of them its drop. {_CURE}"
        )
    return shares


def _ties(layout: Layout, periods: list[Period], regions: Components) -> Array:
    """The `relations` within each body of fluid. Separate channels may have any drops."""
    found, firsts = [], [set(tags_of(layout.domain, each.sides[0])) for each in periods]
    for tags in regions.tags:
        own = [number for number, first in enumerate(firsts) if first.intersection(tags)]
        for relation in relations(layout, [periods[number] for number in own]) if own else ():
            found.append(np.zeros(len(periods)))
            found[-1][own] = relation / np.abs(relation).max()
    ties = np.reshape(found, (-1, len(periods)))
    return np.where(np.abs(ties) > NEGLIGIBLE, ties, 0.0)
