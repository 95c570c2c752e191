"""The sizes of the cells that meet many bounds on the error with the fewest cells. For one rank.

If the cells in an old one shrink by s, its part in an error goes as s^p and their number as s^-d.
With a Lagrange multiplier λ_j for each bound, the optimum is s^(p + d) = d / (p Σ_j λ_j e_j).
"""

import bisect
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dolfinx_hdgpgd.cells.connectivity import row_numbers
from dolfinx_hdgpgd.cells.simplex import straight_determinants
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.pgd.error_measure import TINY

# The range of s in one step, within which the rates can be trusted.
_FINEST, _COARSEST = 0.25, 2.0
# The mesh is graded towards a corner, which is a point or a line. So the number of cells grows
# slowly, and s may be smaller. By dimension:
_CORNER_COST, _CORNER_FINEST = {2: 0.3, 3: 1.5}, {2: 1 / 128, 3: 1 / 6}
# A corner is singular if its cells have this many times the error of the next ring. That ratio is
# 10 to 1,000 at a step, and about 1 on smooth flows.
_DOMINANT = 4.0
_GROWTH = 0.9  # the most by which the size may change over a unit of distance
_ITERATIONS = 60
_REACHABLE = 0.75  # of a bound: the most that the smallest cells may leave
_MOST_SLACK = 64  # octaves by which the bounds may be loosened, to limit the growth
_STEPS_PER_OCTAVE = 16  # sizes are rounded, so that round-off cannot change the mesh


@dataclass(frozen=True, eq=False)
class Sizes:
    """The wanted sizes.

    Attributes:
        old: The edge of a regular simplex with the volume of each cell, (cells,).
        new: At the vertices of each cell, (cells, dim + 1).
        growth: The expected number of cells, over the present one.
        is_limited: Whether the bounds were given up to limit that.
    """

    old: Array
    new: Array
    growth: float
    is_limited: bool


def optimal_sizes(
    vertices: Array,
    errors: Array,
    corner_rates: Array,
    data_rates: Array,
    coarsest: Array,
    *,
    rate: int,
    smallest: float,
    most_growth: float,
) -> Sizes:
    """The sizes with which each column of the errors adds up to 1 at most.

    Args:
        vertices: Those of the old cells, (cells, dim + 1, dim).
        errors: Each cell's part in each error, (cells, bounds).
        corner_rates: The p of a corner at each vertex, or infinity: (cells, dim + 1).
        data_rates: That of the cell's data if they are rough, likewise: (cells,).
        coarsest: The largest s that each cell allows.
        rate: The p of a smooth flow.
        smallest: The size below which no cell is to shrink.
        most_growth: The limit of `Sizes.growth`.
    """
    mesh = _Mesh(vertices)
    corner_rates = mesh.singular_rates(corner_rates, errors)
    is_singular, is_rough = np.isfinite(corner_rates), np.isfinite(data_rates)
    is_beside = is_singular.any(axis=1)
    rates = np.minimum(np.minimum(corner_rates.min(axis=1), data_rates), rate)
    # Where a jump happens to lie in its cell says nothing of a larger one.
    coarsest = np.where(is_beside | is_rough, 1.0, np.minimum(coarsest, _COARSEST))
    costs = np.where(is_beside, _CORNER_COST[mesh.dim], mesh.dim - is_rough)
    least = np.minimum(smallest / mesh.sizes, 1.0)
    finest = np.maximum(np.where(is_beside, _CORNER_FINEST[mesh.dim], _FINEST), least)

    def sizes(slack: float) -> Sizes:
        ratios = _ratios(errors / 2**slack, rates, costs, least, coarsest)
        new = mesh.at_vertices(np.maximum(ratios, finest), is_singular, is_rough)
        growth = float(np.mean((mesh.sizes / new.mean(axis=1)) ** mesh.dim))
        return Sizes(mesh.sizes, new, growth, slack > 0)

    if (wanted := sizes(0.0)).growth <= most_growth:
        return wanted
    slacks = np.arange(0.25, _MOST_SLACK, 0.25)
    enough = bisect.bisect(slacks, False, key=lambda slack: sizes(slack).growth <= most_growth)
    return sizes(slacks[min(enough, len(slacks) - 1)])


def _ratios(errors: Array, rates: Array, costs: Array, least: Array, coarsest: Array) -> Array:
    """The s of each cell, whose error goes as s^rate and whose number goes as s^-cost."""
    # An error that no size removes must not drive all the others to nothing.
    errors = errors / np.maximum(least**rates @ errors / _REACHABLE, 1)
    multipliers = np.full(errors.shape[1], float(len(errors)))
    for _ in range(_ITERATIONS):
        ratios = (costs / (rates * (errors @ multipliers) + 1e-200)) ** (1 / (rates + costs))
        # The bounds are to hold in the end, so what this step cannot reach is left for the next.
        ratios = ratios.clip(least, coarsest)
        multipliers *= (ratios**rates @ errors).clip(0.1, 10)
    return ratios


class _Mesh:
    """Straight cells, which share the vertices that they have at one position."""

    def __init__(self, vertices: Array) -> None:
        count, corners, self.dim = vertices.shape
        self._vertices, self._cells = vertices, row_numbers(vertices)
        links = self._cells.ravel(), np.arange(count).repeat(corners)
        self._touches = csr_array((np.ones(count * corners), links))
        volumes = np.abs(straight_determinants(vertices))
        self.sizes = (volumes / np.sqrt(corners / 2**self.dim)) ** (1 / self.dim)

    def singular_rates(self, rates: Array, errors: Array) -> Array:
        """The `rates` of those corners at which the error is concentrated, (cells, dim + 1)."""
        slowest = np.full(self._touches.shape[0], np.inf)
        np.minimum.at(slowest, self._cells, rates)
        corners = np.flatnonzero(np.isfinite(slowest))
        is_inner = np.isin(self._cells, corners).any(axis=1)
        weights = (errors / (errors.sum(axis=0) + TINY)).sum(axis=1)
        first = self._touches[corners]
        second = first @ self._touches.T @ self._touches > 0
        outer = second @ (weights * ~is_inner)
        is_dominant = (first @ weights > _DOMINANT * outer) & (outer > 0)
        slowest[corners[~is_dominant]] = np.inf
        return slowest[self._cells]

    def at_vertices(self, ratios: Array, is_singular: Array, is_rough: Array) -> Array:
        """Continuous sizes, (cells, dim + 1). Singular vertices and rough cells take s itself."""
        is_beside = is_singular.any(axis=1)
        regular = self.sizes * np.where(is_beside, np.maximum(ratios, 0.5), ratios)
        # This mean keeps the number of cells.
        sizes = (self._touches @ regular**-self.dim / self._touches.sum(axis=1)) ** (-1 / self.dim)
        logarithms = self._touches @ np.log(self.sizes * ratios) / self._touches.sum(axis=1)
        singular = self._cells[is_singular]
        sizes[singular] = np.exp(logarithms[singular])
        np.minimum.at(sizes, self._cells[is_rough], (self.sizes * ratios)[is_rough, None])
        rounded = np.round(np.log2(self._graded(sizes)) * _STEPS_PER_OCTAVE) / _STEPS_PER_OCTAVE
        return 2 ** rounded[self._cells]

    def _graded(self, sizes: Array) -> Array:
        corners = self._vertices
        rises = _GROWTH * np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3)
        while True:
            allowed = (sizes[self._cells][:, None] + rises).min(axis=2)
            if (allowed > 0.99 * sizes[self._cells]).all():
                return sizes
            np.minimum.at(sizes, self._cells, allowed)
