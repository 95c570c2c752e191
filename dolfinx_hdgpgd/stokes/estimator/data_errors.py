"""The errors that are due to data which the solver's quadrature does not resolve.

If the true data differ from the solver's by δf in a load and δg in a lifting, the form of case a
on flow b changes by

    (x_a - g_a) · δf_b + (f_a - A x_a) · δg_b + x_b · δf_a - A x_b · δg_a

Data in deformed coordinates can be well placed on one shape by luck. So they are surveyed on many,
and the solutions of the shape in hand weigh the defects of them all.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, collective, largest, total
from dolfinx_hdgpgd.hdg.contributions import Contribution, Integrand
from dolfinx_hdgpgd.hdg.data import Given
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints
from dolfinx_hdgpgd.pgd.error_measure import TINY
from dolfinx_hdgpgd.stokes.estimator.data_survey import DataSurvey, Surveyor
from dolfinx_hdgpgd.stokes.estimator.solving import Solved
from dolfinx_hdgpgd.stokes.full_order import Stokes
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL

_SCANNED_POINTS, _FEWEST_SHAPES, _MOST_SHAPES = 600_000, 3, 48
_NOISE = 1e-9  # of the velocity: data that change it by less are rough by round-off alone
# Of the data, and of the velocity. A step that is less of both is that of single precision, or of a
# table with six digits.
_ROUNDED = 2e-5
# The power of h in the quadrature error of an entity with a jump, and with a kink or a peak.
_JUMP_RATE, _KINK_RATE = 1.0, 2.0
# The solver's error in the mean of data that it resolves is far below this part of their misfit.
_MISSED = 0.01


@dataclass(frozen=True, eq=False)
class Jump:
    """A place inside a facet or a cell at which some data jump.

    Attributes:
        what: How messages refer to the data.
        cell: The position in a state vector of the cell, on the rank that found it.
        place: Its position on the deformed shape.
        slides: Whether it moves over the mesh as the parameters change.
    """

    what: str
    cell: int
    place: Array
    slides: bool


class DataShares:
    """What the data add to the errors on one shape, by this rank's cells.

    Attributes:
        outputs: (cells, outputs).
        velocity: The squared L² error of the velocity beside the data, (cells,).
        stress: Likewise for the stress.
        pollution: The L² error that they make in the velocity elsewhere, relative to it.
        rates: The power of h in each cell's error, which is infinite for smooth data.
        jumps: One for each cell that has any, on this shape or another.
        wall_jumps: The size of each jump in a given velocity on this shape, (jumps,).
        wall_places: Where they are, (jumps, dim).
        wall_cases: Which load cases have them, (jumps, cases).
    """

    def __init__(self, layout: Layout, outputs: int, cases: int) -> None:
        cells = len(layout.order)
        self.outputs, self.rates = np.zeros((cells, outputs)), np.full(cells, np.inf)
        self.velocity, self.stress, self.pollution = np.zeros((3, cells))
        self.jumps: list[Jump] = []
        self.wall_jumps, self.wall_places = np.empty(0), np.empty((0, layout.cell.dim))
        self.wall_cases = np.empty((0, cases), bool)


def given_data(stokes: Stokes, extent: float) -> list["GivenData"]:
    """The user's data that may hide something between the solver's points. Collective."""
    uses: dict[Given, list[_Use]] = {}
    for number, case in enumerate(stokes.cases.values()):
        for parts, is_lifting in ((case.load, False), (case.lifting, True)):
            for part in parts:
                if (given := part.integrand.given) is not None:
                    uses.setdefault(given, []).append(_Use(number, is_lifting, part))
    data = [GivenData(stokes, extent, given, each) for given, each in uses.items()]
    return [each for each in data if each.surveyor.is_needed]


@dataclass(frozen=True, eq=False)
class _Use:
    """Some data in the load or the lifting of a case."""

    case: int
    is_lifting: bool
    part: Contribution

    def sensitivity(self, solved: Solved, slopes: Array) -> Array:
        """∂ output / ∂ integrand, as (outputs, entities, components, points)."""
        slots, flows = self.part.slots, slopes.shape[2]
        if self.is_lifting:
            on_flows = -solved.applied[:, slots]
            on_cases = on_flows + solved.loads[:, slots]
        else:
            on_flows = solved.solutions[:, slots]
            on_cases = on_flows - solved.liftings[:, slots]
        by_slot = np.tensordot(slopes[:, self.case], on_flows[:flows], 1)
        if self.case < flows:
            by_slot += np.tensordot(slopes[:, :, self.case], on_cases, 1)
        return self.part.scale(solved.point[None])[0] * by_slot @ self.part.table.mT


class GivenData:
    """One velocity, traction, pressure or source. Its first use is in the flow that it drives."""

    def __init__(self, stokes: Stokes, extent: float, given: Given, uses: Sequence[_Use]) -> None:
        self._operator, self._layout, self._extent = stokes.operator, stokes.layout, extent
        self._given, self._uses = given, uses
        self._integrand: Integrand = uses[0].part.integrand
        self.surveyor = Surveyor(stokes.layout, self._integrand, given)

    def add_to(self, shares: DataShares, solved: Solved, slopes: Array, resistance: Array) -> None:
        """Add to the `shares`, given the outputs' `slopes` in the forms, and σ. Collective."""
        comm, patch, point = self._layout.comm, self._given.patch, solved.point
        with collective(comm):
            surveys = [self.surveyor(point), *self._scan]
        peaks = largest(comm, [each.peaks.max(initial=0) for each in surveys])
        scales = np.minimum(peaks[0] / (peaks + TINY), 1)  # a faster flow has larger defects
        weights, at = patch.rule.weights, self._layout.mapped(patch.sites, point[None])
        sensitivity = np.sum([use.sensitivity(solved, slopes) for use in self._uses], axis=0)
        sensitivity *= self._weight(at)
        if not self._given.shape:
            sensitivity = sensitivity.sum(axis=2, keepdims=True)
        exposure = np.abs(sensitivity).sum(axis=3)
        near, layers, far = self._responses(at, resistance[patch.cells])
        far /= solved.sizes[0, 0] + TINY

        def errors(survey: DataSurvey, scale: float) -> Array:
            outputs = np.abs(np.einsum("oecq,ecq->eo", sensitivity, survey.defects))
            outputs += np.einsum("oec,ec->eo", exposure, survey.doubts)
            pollution = far * survey.mean_defects(weights)
            return scale * np.column_stack([outputs, pollution, scale * near * survey.misfits])

        found = np.array(list(map(errors, surveys, scales)))
        matters = found[..., -2] > _NOISE
        sizes = np.array([each.jumps for each in surveys])
        is_rounding = (sizes <= _ROUNDED * peaks[:, None]) & (found[..., -2] <= _ROUNDED)
        has_jump = matters & (sizes > 0) & ~is_rounding
        is_swept = (has_jump & [each.slides for each in surveys]).any(axis=0)
        worst = self._worst(found * is_swept[:, None]) + self._worst(found * ~is_swept[:, None])
        np.add.at(shares.outputs, patch.cells, worst[:, :-2])
        np.add.at(shares.pollution, patch.cells, worst[:, -2])
        np.add.at(shares.velocity, patch.cells, worst[:, -1])
        np.add.at(
            shares.stress, patch.cells, worst[:, -1] * (self._operator.viscosity / layers) ** 2
        )
        are_missed = [s.mean_defects(weights) > _MISSED * np.sqrt(s.misfits) for s in surveys]
        is_rough = (has_jump | matters & are_missed).any(axis=0)
        rates = np.where(has_jump.any(axis=0), _JUMP_RATE, _KINK_RATE)
        np.minimum.at(shares.rates, patch.cells[is_rough], rates[is_rough])
        self._add_jumps(shares, surveys, has_jump, is_swept)

    @functools.cached_property
    def _scan(self) -> list[DataSurvey]:
        """The surveys of other shapes, unless the data keep their places on the mesh."""
        box = self._layout.box
        if not self._integrand.is_physical or not len(box):
            return []
        count = np.clip(
            _SCANNED_POINTS // max(self.surveyor.points, 1), _FEWEST_SHAPES, _MOST_SHAPES
        )
        return [self.surveyor(point) for point in box.interior(count)]

    def _worst(self, errors: Array) -> Array:
        """From (surveys, entities, columns), shares in the largest sum, by each entity's worst."""
        envelope = errors.max(axis=0)
        sums = total(self._layout.comm, np.vstack([errors.sum(axis=1), envelope.sum(axis=0)]))
        return envelope * (sums[:-1].max(axis=0) / (sums[-1] + TINY))

    def _weight(self, at: MappedPoints) -> Array | float:
        """What the data are multiplied by, as (entities, components or 1, points)."""
        given = self._given
        return 1.0 if given.weight is None else given.patch.by_entity(given.weight(at)[0]).mT

    def _responses(self, at: MappedPoints, resistance: Array) -> tuple[Array, Array, Array]:
        """How the velocity responds to a defect in each entity, by dimensional analysis.

        Returns:
            Its squared L² norm for a unit misfit, which dies away in a thin layer. Then the
            thickness of that layer. Then its L² norm for a unit mean, which acts as far as the
            fluid is wide or, if it is a flux, long.
        """
        patch, cell = self._given.patch, self._layout.cell
        viscosity, length = self._operator.viscosity, self._operator.length
        measures = np.abs(patch.by_entity(at.measure[0, :, 0])) @ patch.rule.weights
        radii = patch.by_entity(np.abs(at.weight[0, :, 0])).mean(axis=1) + TINY
        dim = patch.rule.directions.shape[1]
        layers = (measures / radii / patch.rule.weights.sum()) ** (1 / dim) / (cell.degree + 1) ** 2
        layers += 1e-12 * length
        volumes = measures * layers ** (cell.dim - dim)
        reach = np.full(len(measures), length**cell.dim)
        if cell.axisymmetric:
            reach *= patch.by_entity(at.x[0, :, RADIAL]).mean(axis=1) + length / 2
        if self._uses[0].is_lifting:
            return volumes, layers, measures * np.sqrt(length * self._extent / reach) / 2
        scale = np.abs(self._uses[0].part.scale(at.points)[0])
        speeds = scale * layers ** (1 + dim + 1 - cell.dim) / viscosity
        friction = 12 * viscosity / length**2 + resistance  # as between plates
        return speeds**2 * volumes, layers, scale * measures / (friction * np.sqrt(reach))

    def _add_jumps(
        self, shares: DataShares, surveys: list[DataSurvey], has_jump: Array, is_swept: Array
    ) -> None:
        cells, first = self._given.patch.cells, has_jump.argmax(axis=0)
        shares.jumps += [
            Jump(self._integrand.what, cells[n], surveys[first[n]].places[n], is_swept[n])
            for n in np.flatnonzero(has_jump.any(axis=0))
        ]
        if self._uses[0].is_lifting:
            cases = np.zeros((has_jump[0].sum(), shares.wall_cases.shape[1]), bool)
            cases[:, [use.case for use in self._uses]] = True
            shares.wall_jumps = np.append(shares.wall_jumps, surveys[0].jumps[has_jump[0]])
            shares.wall_places = np.vstack([shares.wall_places, surveys[0].places[has_jump[0]]])
            shares.wall_cases = np.vstack([shares.wall_cases, cases])
