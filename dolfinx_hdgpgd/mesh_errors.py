"""The errors of the mesh, as a model keeps them."""

import warnings
from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.adaptivity.obstacles import sliding_jump, worst_place
from dolfinx_hdgpgd.adaptivity.worst_shapes import WorstErrors
from dolfinx_hdgpgd.cautions import no_digit, no_limit, projected_head
from dolfinx_hdgpgd.hdg.stokes import Stokes
from dolfinx_hdgpgd.model.report import Report, field_key
from dolfinx_hdgpgd.parallel import Array


def named_columns(stokes: Stokes, worst: WorstErrors) -> dict[str, int]:
    """The worst column of each entry of `Report.mesh_errors`, among its norms or components."""
    outputs, errors = stokes.quantities.groups, worst.relative.max(axis=0)
    names = [*(field_key(name, outputs) for name in stokes.norms.fields), *outputs]
    return {name: int(np.where(np.equal(names, name), errors, -1).argmax()) for name in names}


def with_mesh_errors(report: Report, stokes: Stokes, worst: WorstErrors) -> tuple[Report, Array]:
    """The report with the errors of the mesh, and each cell's share in them, (cells, errors).

    What makes an output or a gradient worthless becomes a note, and draws a warning. Collective.
    """
    columns, box = named_columns(stokes, worst), stokes.layout.box
    errors = {name: float(worst.relative[:, column].max()) for name, column in columns.items()}
    unbounded = {stokes.quantities.groups[n]: place for n, place in sorted(worst.unbounded.items())}
    lost, zero_outputs = _lost_outputs(stokes, worst)
    notes = [
        *(no_limit(*each) for each in unbounded.items()),
        *_sliding_jumps(stokes, worst),
        *lost,
    ]
    for note in notes:
        warnings.warn(note, stacklevel=3)
    notes += _projected_heads(stokes, worst, report.tol or 0)
    report = replace(
        report,
        mesh_errors=errors | dict.fromkeys(unbounded, np.inf),
        mesh_error_shapes={n: box.values(worst.shape(c).point) for n, c in columns.items()},
        notes=[*report.notes, *notes],
        zero_outputs=zero_outputs,
    )
    return report, np.column_stack([worst.shape(c).shares[:, c] for c in columns.values()])


def _lost_outputs(stokes: Stokes, worst: WorstErrors) -> tuple[list[str], list[str]]:
    """Of the outputs that are below their errors: any note on the large, and the small by name."""
    groups, fields = np.array(stokes.quantities.groups, object), len(stokes.norms.fields)
    errors = worst.relative[:, fields:] * ~np.isin(groups, groups[list(worst.unbounded)])
    # An output that the flow hardly changes still has the digits of its hydrostatic part.
    errors *= [each.magnitudes[1] <= each.errors[fields:] for each in worst.shapes]
    doubts = errors * ~np.array([each.is_small[1] for each in worst.shapes])
    large, lost = (dict.fromkeys(groups[(each > 1).any(axis=0)]) for each in (doubts, errors))
    small = [name for name in lost if name not in large]
    if not large:
        return [], small
    row, output = np.unravel_index(doubts.argmax(), doubts.shape)
    shape, layout = worst.shapes[row], stokes.layout
    place = worst_place(layout, shape, shape.shares[:, fields + output])
    return [no_digit(list(large), doubts.max(), layout.box.describe(shape.point), place)], small


def _projected_heads(stokes: Stokes, worst: WorstErrors, tol: float) -> list[str]:
    """A note, if the polynomials of the pressure miss g·x by more than its other errors."""
    layout, still, column = (
        stokes.layout,
        stokes.hydrostatics,
        stokes.norms.fields.index("pressure"),
    )
    if still is None or layout.deformation.order <= layout.cell.degree:
        return []
    misses = []
    for shape in worst.shapes:
        norm, peak = still.projection_error(shape.point)
        allowed = max(shape.errors[column], tol * shape.sizes[column])
        if norm > allowed * stokes.operator.ratio(shape.point[None])[0]:
            misses.append(peak)
    return [projected_head(max(misses), layout.deformation.order)] if misses else []


def _sliding_jumps(stokes: Stokes, worst: WorstErrors) -> list[str]:
    """A note for each of the user's data that has such a jump."""
    own = [jump for shape in worst.shapes for jump in shape.data_jumps if jump.slides]
    jumps = [jump for each in stokes.layout.comm.allgather(own) for jump in each]
    jumps.sort(key=lambda jump: (jump.what, *jump.place.astype(np.float32)))
    return [sliding_jump(jump) for jump in {jump.what: jump for jump in jumps}.values()]
