"""A problem as earlier releases discretised it, so that their files are still recognised.

Each earlier form is today's `Statement` with some of the method's choices switched off. Where
that form was wrong, it also tells how much the fault changes a model.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, largest
from dolfinx_hdgpgd.mapping.mapping import is_from_boundaries
from dolfinx_hdgpgd.model.report import Report
from dolfinx_hdgpgd.offline.compatibility import format_1
from dolfinx_hdgpgd.offline.compatibility.released_slip import with_released_slip
from dolfinx_hdgpgd.offline.discretisation import Discretisation, set_up_again
from dolfinx_hdgpgd.parametric.fingerprint import Fingerprint, Generation, first_difference
from dolfinx_hdgpgd.stokes.conditions.boundary import tags_of
from dolfinx_hdgpgd.stokes.estimator.solving import assembled_solutions
from dolfinx_hdgpgd.stokes.full_order import Stokes
from dolfinx_hdgpgd.stokes.functionals.joining import JoinedSurface
from dolfinx_hdgpgd.stokes.identity import fingerprint

_PLAIN = 0.1  # a change that matters, however poor the mesh


class Releases:
    """The forms of one problem on one mesh. All is collective.

    A problem that a change of method does not affect is its own earlier form.

    Attributes:
        current: The problem as it is discretised today.
    """

    def __init__(self, current: Discretisation) -> None:
        self.current = current

    def of(self, stored: Fingerprint) -> Discretisation:
        """The form that made a file with this fingerprint."""
        generation = Generation.of(stored)
        if generation is Generation.FORMAT_1:
            return self.format_1
        return self.format_2 if generation is Generation.FORMAT_2 else self.current

    @functools.cached_property
    def format_2(self) -> Discretisation:
        """The form with the whole pressure, other forces on slip walls, and nothing joined."""
        current = self.current
        must_differ = current.flows.hydrostatics or self.faults
        if not must_differ and current.equations.kinks is None:
            return current
        boundaries = with_released_slip(current.statement.boundaries)
        found = current.restated(boundaries=boundaries, joins_periods=False, splits_pressure=False)
        has_other_walls = (found.layout.walls != current.layout.walls).any()
        return found if must_differ or largest(found.layout.comm, has_other_walls) else current

    @functools.cached_property
    def format_1(self) -> Discretisation:
        """The form of format 2, with one length in the stabilisation of all cells."""
        later = self.format_2
        return later if self.length_ratio == 1 else later.restated(has_local_lengths=False)

    @functools.cached_property
    def length_ratio(self) -> float:
        """The stabilisation's global length over today's shortest local one."""
        operator = self.current.stokes.operator
        return float(largest(operator.comm, (operator.length / operator.lengths).max(initial=1)))

    @functools.cached_property
    def faults(self) -> list[str]:
        """What formats 1 and 2 may have got wrong in this problem, as phrases."""
        equations, layout = self.current.equations, self.current.layout
        outputs = self.current.statement.outputs.values()
        keys = [key for each in outputs for key in each.boundaries()]
        keys += [body.key for body in self.current.flows.bodies]
        surfaces = (layout.tagged(tags_of(layout.domain, key)) for key in keys)
        is_cut = any(JoinedSurface(equations, facets).is_cut for facets in surfaces)
        is_completed = any(each.has_drop and not each.is_drop_given for each in equations.periods)
        found = {
            "mistreated a slip wall that has kinks or crosses a periodic side": equations.has_kinks,
            "did not join the pieces of a body that periodic sides cut": is_cut,
            "took a pressure drop that follows from the others to be zero": is_completed,
        }
        return [phrase for phrase, applies in found.items() if applies]

    def earlier_fingerprint(self, stored: Fingerprint, points: Array) -> Fingerprint | None:
        """The fingerprint of the form that made a checkpoint, or None if that is today's form."""
        if Generation.of(stored) > Generation.FORMAT_2:
            return None
        ours = fingerprint(self.of(stored).stokes, points)
        if first_difference(ours, stored) and self._drifting is not self:
            drifting = fingerprint(self._drifting.of(stored).stokes, points)
            if not first_difference(drifting, stored):
                return drifting
        return None if self.of(stored) is self.current else ours

    def owns_step(self, number: int, account: dict[str, Any], vectors: Array) -> bool:
        """Whether this step of a checkpoint of format 1 belongs to the problem."""
        return format_1.owns_step(self._drifting.format_1.stokes, number, account, vectors)

    @functools.cached_property
    def _drifting(self) -> "Releases":
        """The forms of the problem whose mapping lets every unlisted interface drift."""
        current = self.current
        if not is_from_boundaries(current.mapping):
            return self
        statement = replace(current.statement, holds_interfaces=False)
        return Releases(set_up_again(statement, current.layout.domain, current.mapping))


def released_fault(releases: Releases, report: Report, points: Array) -> str | None:
    """A warning, if today's solutions differ from format 2's by more than the model's errors.

    The error of the mesh is estimated here if the report lacks it. Collective.
    """
    old, new = releases.format_2, releases.current
    stokes, estimator = new.stokes, new.estimator()
    names = ["velocity", *stokes.quantities.groups]
    changes, errors, sizes = np.zeros((3, len(names)))
    for point in points:
        found = estimator(assembled_solutions(stokes, point))
        changes = np.maximum(changes, _changes(old.stokes, stokes, point))
        errors = np.maximum(errors, [found.errors.fields[0], *found.errors.outputs])
        # An output that may be zero is held to the size that it would have if nothing cancelled.
        outputs = np.where(found.is_small[1], found.bounds, found.magnitudes[1]) + found.noise
        sizes = np.maximum(sizes, [found.sizes.fields[0], *outputs])
    changes, errors = np.divide([changes, errors], np.where(sizes > 0, sizes, np.inf))
    own = report.output_errors | report.field_errors
    allowed = [
        own.get(name, np.inf) + min(report.mesh_errors.get(name, error), _PLAIN)
        for name, error in zip(names, errors, strict=True)
    ]
    worst = np.where(changes > allowed, changes, 0).argmax()
    message = (
        f"This model is from an earlier release, which {', and '.join(releases.faults)}. That "
        f"changes {names[worst]!r} by {changes[worst]:.1e} of its size. The model is checked "
        "against that old discretisation. Run solve_pgd again for a correct one."
    )
    return stokes.layout.comm.bcast(message if changes[worst] > allowed[worst] else None)


def _changes(old: Stokes, new: Stokes, point: Array) -> Array:
    """The norm of the change in the velocity, and then the change in each output."""
    was, now = old.solve(point), new.solve(point)
    before, after = (
        cell.named(cell.by_cell(each.states))["velocity"]
        for cell, each in ((old.layout.cell, was), (new.layout.cell, now))
    )
    after -= before
    squares = new.norms.products(now.operator, now.states, now.states)[0, 0, 0]
    return np.append(np.sqrt(np.abs(squares).max()), np.abs(now.outputs - was.outputs))
