"""What a user's data do between the solver's quadrature points, on any shape."""

import contextlib
import functools

import numpy as np
from scipy import special

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, slices, total
from dolfinx_hdgpgd.hdg.contributions import Integrand
from dolfinx_hdgpgd.hdg.data import Given, PhysicalField
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.pgd.error_measure import TINY
from dolfinx_hdgpgd.stokes.estimator.ufl_values import reference_field

# A jump's quadrature error is at most π / (4 n) of it, and its last coefficients are 1 / (π n).
_ERROR_PER_COEFFICIENT = 2.5
# The last third of a jump's coefficients is about 0.6 of the middle third. Those of data that the
# rule resolves fall geometrically.
_SLOW_DECAY = 0.2
_ROUND_OFF = 1e-13
_MOST_ALONG = {1: 128, 2: 32, 3: 16}  # points along a direction, by the entities' dimension
_POINTS = 200_000  # of one survey, unless the mesh needs more, and of one batch
# Data that are rough are tried again without ever wider slivers along the entity's edges. A jump on
# a curved line of the mesh strays into those, and counts for no more than their width.
_INSETS = 1e-6 * 8.0 ** np.arange(5)
_BISECTIONS = 24
# A jump slides if this part of the parameters' ranges moves it by that part of its entity.
_NUDGE, _BRACKET = 1e-4, 1e-6


class FineRule:
    """A product of Gauss-Lobatto rules, collapsed onto the reference simplex.

    Args:
        dim: That of the simplex.
        count: The number of points along each direction.
        degree: That of the polynomials to which values are fitted.
        inset: How far the outermost points stay inside, in barycentric coordinates.

    Attributes:
        points: (points, dim).
        weights: (points,), which add up to 1.
        basis: The orthonormal polynomials at the points, (points, basis).
        fit: From values to the coefficients of their projection, (basis, points).
        neighbours: The pairs of points that follow each other along a direction, (2, pairs).
    """

    def __init__(self, dim: int, count: int, degree: int, inset: float) -> None:
        line = np.concatenate([[-1.0], special.roots_jacobi(count - 2, 1, 1)[0], [1.0]])
        weights = special.eval_legendre(count - 1, line) ** -2
        self._shape, self._line_weights = (count,) * dim, weights / weights.sum()
        polynomials = np.polynomial.legendre.legvander(line, count - 1)
        polynomials /= np.sqrt(self._line_weights @ polynomials**2)
        self._band = count // 3
        self._tail = (self._line_weights[:, None] * polynomials)[:, -2 * self._band :]

        indices = np.indices(self._shape).reshape(dim, -1).T
        cube = (line[indices] + 1) / 2
        left = np.cumprod(np.insert(1 - cube[:, :-1], 0, 1.0, axis=1), axis=1)
        self.points = inset + (1 - (dim + 1) * inset) * cube * left
        self.weights = (self._line_weights[indices] * left).prod(axis=1)
        self.weights /= self.weights.sum()
        self.basis = simplex.legendre(degree, self.points)[0]
        weighted = self.basis.T * self.weights
        self.fit = np.linalg.solve(weighted @ self.basis, weighted)
        numbers = np.arange(len(cube)).reshape(self._shape)
        pairs = [np.moveaxis(numbers, axis, 0) for axis in range(dim)]
        self.neighbours = np.hstack([[each[:-1].ravel(), each[1:].ravel()] for each in pairs])

    def doubts(self, values: Array) -> tuple[Array, Array]:
        """How far the rule's own mean of `values`, (entities, components, points), may be off.

        Returns:
            The bound, (entities, components), and whether each entity's data are too rough for it.
        """
        grid = values.reshape(*values.shape[:2], *self._shape)
        weights, sizes = self.weights.reshape(self._shape), []
        for axis in range(len(self._shape)):
            lines = np.moveaxis(grid, 2 + axis, -1).reshape(-1, self._shape[0])
            bands = (lines @ self._tail).reshape(*values.shape[:2], -1, 2, self._band)
            roots = np.sqrt(np.einsum("...b,...b", bands, bands) / self._band)
            sizes.append(weights.sum(axis=axis).ravel() @ roots)
        middle, last = np.moveaxis(np.max(sizes, axis=0), 2, 0)
        last = last * (last > _ROUND_OFF * np.abs(values).max(axis=(1, 2))[:, None])
        slowness = np.minimum(last / (_SLOW_DECAY * middle + TINY), 1)
        return _ERROR_PER_COEFFICIENT * last * slowness**2, (slowness == 1).any(axis=1)


fine_rule = functools.lru_cache(maxsize=32)(FineRule)


class DataSurvey:
    """The data of one shape, by this rank's facets or cells.

    Attributes:
        defects: What to add at the solver's points, for its sums to be the true integrals:
            (entities, components, points).
        doubts: How far the mean of those may itself be off, (entities, components).
        misfits: The mean square of the data's part that no polynomial of degree k + 1 holds.
        peaks: The largest value.
        jumps: The size of a jump that is sharp to round-off, or zero.
        places: Where it is on the deformed shape, (entities, dim).
        slides: Whether it moves over the mesh as the parameters change.
    """

    def __init__(self, entities: int, components: int, points: int, dim: int) -> None:
        self.defects = np.zeros((entities, components, points))
        self.doubts, self.places = np.zeros((entities, components)), np.zeros((entities, dim))
        self.misfits, self.peaks, self.jumps = np.zeros((3, entities))
        self.slides = np.zeros(entities, bool)

    def mean_defects(self, weights: Array) -> Array:
        """How far the mean that the solver's `weights` give may be off, (entities,)."""
        return np.linalg.norm(np.abs(self.defects @ weights) / weights.sum() + self.doubts, axis=1)


class Surveyor:
    """Surveys one velocity, traction, pressure or source. Construction is collective.

    Attributes:
        is_needed: Whether anything can hide between the points.
        points: The number that one survey looks at, over all ranks.
    """

    def __init__(self, layout: Layout, integrand: Integrand, given: Given) -> None:
        self._layout, self._patch, rule = layout, given.patch, given.patch.rule
        self._components, self._dim = int(np.prod(given.shape)), rule.directions.shape[1]
        found = [
            each if isinstance(each, PhysicalField) else reference_field(each, layout.domain)
            for each in given.fields
        ]
        pairs = zip(found, integrand.factors, strict=True)
        self._terms = [(field, factor) for field, factor in pairs if field is not None]
        self._mesh_cells = layout.order[given.patch.cells]
        entities, degree = int(total(layout.comm, len(self._mesh_cells))), layout.cell.degree
        affordable = int((_POINTS / max(entities, 1)) ** (1 / self._dim))
        self._count = max(min(affordable, _MOST_ALONG[self._dim]), degree + 9 - self._dim)
        self.is_needed, self.points = bool(self._terms), entities * self._count**self._dim
        self._solver_points = rule.on_facet[0] if rule.on_facet.size else rule.points[0]
        self._solver_basis = simplex.legendre(degree + 1, self._solver_points)[0]
        self._origins = rule.points[:, 0] - self._solver_points[0] @ rule.directions

    def __call__(self, point: Array) -> DataSurvey:
        """The survey of the shape at `point`. It does not communicate."""
        shape = len(self._mesh_cells), self._components, len(self._solver_points)
        survey = DataSurvey(*shape, self._layout.cell.dim)
        step = max(_POINTS // self._count**self._dim, 1)
        for side in range(len(self._origins)):
            alike = np.flatnonzero(self._patch.entities == side)
            for batch in slices(len(alike), step):
                self._fill(survey, point, alike[batch])
        return survey

    def _fill(self, survey: DataSurvey, point: Array, entities: Array) -> None:
        """Survey some `entities`, which have the same number in their cells."""
        seen = self._values(point, entities, self._solver_points)
        steps = np.zeros(seen.shape[:2])
        for inset in _INSETS:
            rule = fine_rule(self._dim, self._count, self._layout.cell.degree + 1, inset)
            values = self._values(point, entities, rule.points)
            # The survey comes nearer than the solver to where data end, as a root's do.
            if not np.isfinite(values).all():
                stand_ins = np.nan_to_num(
                    seen @ np.linalg.pinv(self._solver_basis).T @ rule.basis.T
                )
                values = np.where(np.isfinite(values), values, stand_ins)
            coefficients = values @ rule.fit.T
            fitted = coefficients @ rule.basis.T
            rest, (doubts, is_rough) = values - fitted, rule.doubts(values)
            survey.defects[entities] = np.nan_to_num(coefficients @ self._solver_basis.T - seen)
            survey.doubts[entities] = doubts + self._dim * inset * steps
            survey.misfits[entities] = np.square(rest).sum(axis=1) @ rule.weights
            survey.peaks[entities] = np.abs(values).max(axis=(1, 2))
            if not is_rough.any():
                return
            entities, seen, rest, fitted = (x[is_rough] for x in (entities, seen, rest, fitted))
            steps = np.ptp(rest, axis=2)
        self._find_jumps(survey, point, entities, rule, rest, fitted)

    def _find_jumps(
        self,
        survey: DataSurvey,
        point: Array,
        entities: Array,
        rule: FineRule,
        rest: Array,
        fit: Array,
    ) -> None:
        """Bisect each entity's largest step. That of steep but smooth data then dies away."""
        steps = np.linalg.norm(np.diff(rest[..., rule.neighbours], axis=2)[:, :, 0], axis=1)
        pairs = rule.neighbours[:, steps.argmax(axis=1)].T
        ends = rule.points[pairs]
        along = ends[:, 1] - ends[:, 0]
        trend = np.diff(np.take_along_axis(fit, pairs[:, None], axis=2))
        for _ in range(_BISECTIONS):
            three, trend = np.insert(ends, 1, ends.mean(axis=1), axis=1), trend / 2
            halves = np.linalg.norm(np.diff(self._values(point, entities, three)) - trend, axis=1)
            ends = np.where((halves[:, :1] > halves[:, 1:])[..., None], three[:, :2], three[:, 1:])
        along /= np.linalg.norm(along, axis=1, keepdims=True) + TINY
        ends = ends[:, :1] + _BRACKET * np.array([[-1], [1]]) * along[:, None]
        box = self._layout.box
        unequal = 1 / np.sqrt(np.arange(2.0, 2 + len(box)))  # so that two motions do not cancel
        nudge = _NUDGE * unequal * np.copysign(box.upper - box.lower, box.centre - point)
        sizes, later = (
            np.linalg.norm(np.diff(self._values(each, entities, ends))[..., 0], axis=1)
            for each in (point, point + nudge)
        )
        is_sharp = halves.max(axis=1) > steps.max(axis=1) / 4
        survey.jumps[entities] = np.where(is_sharp, sizes, 0.0)
        survey.slides[entities] = is_sharp & (later < sizes / 100)
        survey.places[entities] = self._positions(point, entities, ends)[:, 0]

    def _values(self, point: Array, entities: Array, where: Array) -> Array:
        """The data at `where`, ([entities,] points, dim), as (entities, components, points)."""
        shape = len(entities), where.shape[-2], self._components
        values, positions = np.zeros(shape), {}
        for field, factor in self._terms:
            is_physical = isinstance(field, PhysicalField)
            if is_physical not in positions:
                x = self._positions(point if is_physical else None, entities, where)
                positions[is_physical] = x.reshape(-1, x.shape[2])
            x, found = positions[is_physical], np.full(shape, np.nan)
            if isinstance(field, PhysicalField):
                with contextlib.suppress(HDGPGDError):  # a table of values may end short of a facet
                    found = field.unchecked(x, point)
            else:
                found = field(x, self._mesh_cells[entities].repeat(shape[1]))
            with np.errstate(all="ignore"):
                values += factor(point[None])[0] * found.reshape(shape)
        return np.ascontiguousarray(values.mT)

    def _positions(self, point: Array | None, entities: Array, where: Array) -> Array:
        """`where` on the shape at `point`, or on the reference mesh: (entities, points, dim)."""
        deformation, side = self._layout.deformation, self._patch.entities[entities[0]]
        nodes = deformation.nodes[:, self._mesh_cells[entities]]
        if point is None:
            nodes = nodes[0]
        else:
            nodes = np.tensordot(deformation.factors(point[None])[0], nodes, 1)
        in_cell = self._origins[side] + where @ self._patch.rule.directions[side]
        return simplex.values_at(nodes, deformation.order, in_cell)
