"""Finding the hydrostatic pressure in a user's data, and taking it out of them.

Any level and any g would give the same flow. So each is simply the datum at one point: the one at
which it is nearest to zero. Data that are large and alike then leave only their differences, and
data that reach zero, as they do with a plain outlet, are left as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_hdgpgd.cells.simplex import unit
from dolfinx_hdgpgd.core.parallel import Array, collective, largest
from dolfinx_hdgpgd.hdg.contributions import Integrand
from dolfinx_hdgpgd.hdg.data import Given
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Patch, Sites
from dolfinx_hdgpgd.parametric.coefficient import Function, columns_of
from dolfinx_hdgpgd.parametric.fingerprint import fingerprint_points
from dolfinx_hdgpgd.stokes.conditions.boundary import Boundary
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL
from dolfinx_hdgpgd.stokes.operator.components import Components
from dolfinx_hdgpgd.stokes.operator.equations import Equations
from dolfinx_hdgpgd.stokes.operator.hydrostatics import Hydrostatics

_CANCELLED = 4e-15  # of its terms: a difference that is zero
_SAME = 1e-9  # far above the round-off in a mesh's positions
_NEGLIGIBLE = 0.1  # of the spread of some data: a level that hides nothing

type Field = Callable[[MappedPoints], Array]


def take_out_hydrostatics(equations: Equations, regions: Components) -> Hydrostatics | None:
    """Leave in the loads only what moves the fluid. Returns the rest, if any. Collective."""
    layout, forces = equations.layout, list(enumerate(equations.forces))
    sources = [_Load(n, *each) for n, each in forces if each[1].quantity == "source"]
    openings, is_bare = [], equations.is_open.copy()
    for number, (patch, force) in forces:
        if force.quantity == "source":
            continue
        facets = patch.cells, patch.entities
        if layout.anywhere(equations.is_open[facets]):
            openings.append(_Load(number, patch, force))
            is_bare[facets] = False
    if not sources and not openings:
        return None
    if layout.anywhere(is_bare):
        outlets = Boundary.of(layout, is_bare, "the outlets")
        zero = outlets.data("pressure", 0.0, lambda at: -at.normal, scalar=True)
        openings.append(_Load(None, outlets.patch, zero))

    finder = _Finder(equations, regions, openings)
    gravity = finder.gravity(sources[0]) if sources else None
    levels = finder.levels(gravity)
    if gravity is None and not any(levels):
        return None
    still = Hydrostatics(layout, regions, gravity or finder.no_gravity, _columns(levels))
    for datum in [*(sources if gravity else ()), *openings]:
        force = finder.remainder(datum, still)
        if datum.number is None:
            equations.load("trace", datum.patch, force)
        else:
            loads = equations.flow.load
            loads[datum.number] = replace(loads[datum.number], integrand=force)
    # They may be all that depends on a parameter, and a free body follows their kinks.
    for function in still.gravity, still.open_levels:
        values = function(layout.box.sample(64))
        varies = np.ptp(values, axis=0) > 1e3 * _CANCELLED * np.abs(values).max()
        equations.coefficients += columns_of(function, np.flatnonzero(varies).tolist())
    return still


@dataclass(frozen=True, eq=False)
class _Load:
    """A source, a pressure or a traction, with its place among the loads if it has one."""

    number: int | None
    patch: Patch
    force: Integrand

    @property
    def given(self) -> Given:
        assert self.force.given is not None
        return self.force.given

    def pressure(self, at: MappedPoints) -> Array:
        """The pressure on an opening, (points, sites)."""
        values = self.given.values(at)
        return values[..., 0] if values.shape[2] == 1 else -np.vecdot(values, unit(at.normal))


@dataclass(frozen=True, eq=False)
class _Scan:
    """Some values at a datum's sites, over a few shapes, on all ranks.

    Attributes:
        lowest: The least value on each shape.
        highest: The greatest.
        least: The largest magnitude over the shapes, at the site where that is least.
        at_least: The value at that site, as a function of the parameters.
    """

    lowest: Array
    highest: Array
    least: float
    at_least: Function


class _Finder:
    """Seeks g and the levels among a source and the data on the openings. All is collective."""

    def __init__(self, equations: Equations, regions: Components, openings: list[_Load]) -> None:
        self._layout, self._periods = equations.layout, equations.periods
        self._regions, self._openings = regions, openings
        self._points = np.unique(fingerprint_points(self._layout.box), axis=0)

    def no_gravity(self, points: Array) -> Array:
        return np.zeros((len(points), self._layout.cell.dim))

    def gravity(self, source: _Load) -> Function | None:
        """The uniform part of the source, as far as a pressure can bear it."""
        cell, everywhere = self._layout.cell, np.ones(len(self._layout.order), bool)

        def component(axis: int) -> Function | None:
            if cell.axisymmetric and axis == RADIAL:
                return None
            scan = self._scan(source, lambda at: source.given.values(at)[..., axis], everywhere)
            return _common([scan])

        components = [component(axis) for axis in range(cell.dim)]
        if not any(components):
            return None

        def gravity(points: Array) -> Array:
            return self._across_periods(points, _columns(components)(points))

        if not gravity(self._points).any():
            return None
        # A source that drives the flow from one opening to another builds up no such pressure.
        heads = self._scan(
            source, lambda at: np.vecdot(at.x, gravity(at.points)[:, None]), everywhere
        )
        growth = self._spread(gravity) - self._spread(None)
        return None if (2 * growth >= heads.highest - heads.lowest).all() else gravity

    def levels(self, gravity: Function | None) -> list[Function | None]:
        """For each region, what the pressures on its openings have in common."""
        return [_common(scans) for scans in self._opening_scans(gravity)]

    def remainder(self, datum: _Load, still: Hydrostatics) -> Integrand:
        """The datum's force, less the part that `still` bears."""
        force, values, weight = datum.force, datum.given.values, datum.given.weight
        assert weight is not None
        is_source = force.quantity == "source"
        # Each site takes the number of its region along, to whichever rank evaluates it.
        regions = self._regions.membership.argmax(axis=1)[datum.patch.cells]
        numbers = np.zeros((len(force.sites), 1, force.sites.data.shape[2]))
        numbers[:, 0, 0] = datum.patch.by_site(regions)
        sites = replace(force.sites, data=np.hstack([force.sites.data, numbers]))

        def borne(at: MappedPoints) -> tuple[Array, Array]:
            """The part that is borne, and the size of their terms."""
            gravity = still.gravity(at.points)[:, None]
            if is_source:
                return gravity, np.abs(gravity)
            levels = still.open_levels(at.points)[:, at.sites.data[:, -1, 0].astype(int), None]
            terms = np.concatenate([levels, gravity * at.x], axis=2)
            pressure, size = (each.sum(axis=2, keepdims=True) for each in (terms, np.abs(terms)))
            return pressure if numbers.shape[2] == 1 else -pressure * unit(at.normal), size

        def difference(at: MappedPoints) -> Array:
            given = values(replace(at, sites=replace(at.sites, data=at.sites.data[:, :-1])))
            return _difference(given, *borne(at)) * weight(at)

        sizes = [
            borne(self._layout.mapped(sites, point))[1].max(initial=0)
            for point in self._points[:, None]
        ]
        noise = 4 * _CANCELLED * float(largest(self._layout.comm, max(sizes)))
        return replace(force, sites=sites, function=difference, noise=noise)

    def _across_periods(self, points: Array, gravity: Array) -> Array:
        """A pressure that repeats can bear no force along a translation."""
        if not self._periods:
            return gravity
        tables = np.array([each.translation for each in self._periods])
        translations = unit(
            np.einsum("pk,tki->pti", self._layout.deformation.factors(points), tables)
        )
        size = np.linalg.norm(gravity, axis=1, keepdims=True)
        along = np.vecdot(translations, gravity[:, None])
        along[np.abs(along) <= _SAME * size] = 0.0
        rest = gravity - np.vecdot(np.linalg.pinv(translations, _SAME), along[:, None])
        return np.where(np.abs(rest) <= _SAME * size, 0.0, rest)

    def _opening_scans(self, gravity: Function | None) -> list[list[_Scan]]:
        """The scans of the pressure less g·x, for each region and each of its openings."""

        def level(datum: _Load) -> Field:
            def field(at: MappedPoints) -> Array:
                heads = (gravity or self.no_gravity)(at.points)[:, None] * at.x
                return _difference(datum.pressure(at), heads.sum(axis=2), np.abs(heads).sum(axis=2))

            return field

        scans = [
            [self._scan(datum, level(datum), cells > 0) for datum in self._openings]
            for cells in self._regions.membership.T
        ]
        return [[scan for scan in each if scan.least < np.inf] for each in scans]

    def _spread(self, gravity: Function | None) -> Array:
        """On each shape, the most by which the openings of a region differ in p - g·x."""
        spreads = [np.subtract(*_bounds(each)) for each in self._opening_scans(gravity) if each]
        return np.abs([np.zeros(len(self._points)), *spreads]).max(axis=0)

    def _scan(self, datum: _Load, field: Field, cells: Array) -> _Scan:
        layout, patch, count = self._layout, datum.patch, len(datum.patch.rule.weights)
        chosen = np.flatnonzero(cells[patch.cells].repeat(count))
        sites, sizes, ends = datum.force.sites.take(chosen), np.zeros(len(chosen)), []
        with collective(layout.comm):
            for point in self._points[:, None]:
                values = field(self._layout.mapped(sites, point))[0]
                sizes = np.maximum(sizes, np.abs(values))
                ends.append([each.max(initial=-np.inf) for each in (-values, values)])
        lowest, highest = (largest(layout.comm, ends) * [-1, 1]).T
        least = -float(largest(layout.comm, (-sizes).max(initial=-np.inf)))
        # Of equals, the first in an order that does not depend on the partition.
        entities = layout.cell_ids[patch.cells] * layout.cell.facets + patch.entities
        keys = (entities[:, None] * count + np.arange(count)).ravel()[chosen]
        equals = np.flatnonzero(sizes <= least * (1 + _SAME))
        first = equals[np.argsort(keys[equals])[:1]]
        all_keys, all_sites = zip(
            *layout.comm.allgather((keys[first], sites.take(first))), strict=True
        )
        site = Sites.joined(list(all_sites)).take(np.argsort(np.concatenate(all_keys))[:1])
        return _Scan(
            lowest, highest, least, lambda points: field(self._layout.mapped(site, points))[:, 0]
        )


def _bounds(scans: list[_Scan]) -> tuple[Array, Array]:
    return np.min([s.lowest for s in scans], axis=0), np.max([s.highest for s in scans], axis=0)


def _common(scans: list[_Scan]) -> Function | None:
    """The value that is nearest to zero, unless taking it out would gain nothing."""
    if not scans:
        return None
    (lowest, highest), least = _bounds(scans), min(scan.least for scan in scans)
    if ((lowest <= 0) & (highest >= 0)).all() or least <= _NEGLIGIBLE * (highest - lowest).max():
        return None
    return next(scan.at_least for scan in scans if scan.least <= least * (1 + _SAME))


def _difference(given: Array, taken: Array, size: Array) -> Array:
    difference = given - taken
    return np.where(np.abs(difference) <= _CANCELLED * size, 0.0, difference)


def _columns(functions: list[Function | None]) -> Function:
    return lambda points: np.column_stack(
        [each(points) if each else np.zeros(len(points)) for each in functions]
    )
