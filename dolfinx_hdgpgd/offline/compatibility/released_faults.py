"""Whether a model of the first releases suffers from one of their faults."""

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.report import Report
from dolfinx_hdgpgd.offline.compatibility.releases import Releases
from dolfinx_hdgpgd.stokes.estimator.solving import assembled_solutions
from dolfinx_hdgpgd.stokes.full_order import Stokes

_PLAIN = 0.1  # a change that matters, however poor the mesh


def released_fault(releases: Releases, report: Report, points: Array) -> str | None:
    """A warning, if today's solutions differ from format 2's by more than the model's errors.

    The error of the mesh is estimated here if the report lacks it. Collective.
    """
    old, new = releases.format_2, releases.current
    stokes, estimator = new.stokes, new.estimator()
    names, fields = ["velocity", *stokes.quantities.groups], len(stokes.norms.fields)
    columns = [0, *range(fields, fields + len(names) - 1)]
    changes, errors, sizes = np.zeros((3, len(names)))
    for point in points:
        found = estimator(assembled_solutions(stokes, point))
        changes = np.maximum(changes, _changes(old.stokes, stokes, point))
        errors = np.maximum(errors, found.errors[columns])
        # An output that may be zero is held to the size that it would have if nothing cancelled.
        outputs = np.where(found.is_small[1], found.bounds, found.magnitudes[1]) + found.noise
        sizes = np.maximum(sizes, [found.sizes[0], *outputs])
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
