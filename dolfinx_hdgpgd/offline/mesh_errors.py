"""The errors of the mesh, as a model keeps them."""

from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.adaptivity.goal import stuck_cells
from dolfinx_hdgpgd.adaptivity.new_mesh import safe_size
from dolfinx_hdgpgd.adaptivity.obstacles import sliding_jump, worst_place
from dolfinx_hdgpgd.adaptivity.worst_shapes import WorstErrors
from dolfinx_hdgpgd.core.errors import format_position, warn
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.model.report import Report, field_key, meaning
from dolfinx_hdgpgd.stokes.full_order import Stokes

# A power of h. With a higher one, cells that are tiny only beside a vast box are worth refining.
_SLOW = 0.9
_CLEAR = 3  # times its error: a value that is not zero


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
    obstacles = _obstacles(stokes, worst, columns)
    lost, zero_outputs = _lost_outputs(stokes, worst, obstacles)
    notes = [
        f"The output {name!r}{meaning(name)} has no limit as the mesh is refined, because the "
        f"given velocity jumps at {format_position(place)}. Make it continuous there, or measure "
        "away from there."
        for name, place in unbounded.items()
    ]
    notes += [*_sliding_jumps(stokes, worst), *lost]
    for note in notes:
        warn(note)
    notes += _projected_heads(stokes, worst, report.tol or 0)
    report = replace(
        report,
        mesh_errors=errors | dict.fromkeys(unbounded, np.inf),
        mesh_error_shapes={n: box.values(worst.shape(c).point) for n, c in columns.items()},
        notes=[*report.notes, *notes],
        zero_outputs=zero_outputs,
        mesh_obstacles=obstacles,
    )
    return report, np.column_stack([worst.shape(c).shares[:, c] for c in columns.values()])


def _obstacles(stokes: Stokes, worst: WorstErrors, columns: dict[str, int]) -> dict[str, str]:
    """The place and the cure of each error that is mostly in cells which must keep their size."""
    layout, found = stokes.layout, {}
    is_slow = np.min([each.corner_rates for each in worst.shapes], axis=(0, 2)) < _SLOW
    is_stuck = stuck_cells(layout, worst.shapes, safe_size(layout.domain) * is_slow)
    for name, column in columns.items():
        shape = worst.shape(column)
        shares = shape.shares[:, column] * is_stuck
        if total(layout.comm, shares.sum()) > 0.5:
            found[name] = worst_place(layout, shape, shares)
    return found


def _lost_outputs(
    stokes: Stokes, worst: WorstErrors, obstacles: dict[str, str]
) -> tuple[list[str], list[str]]:
    """Of the outputs that are below their errors: any note on the large, and the small by name."""
    groups, fields = np.array(stokes.quantities.groups, object), len(stokes.norms.fields)
    errors = worst.relative[:, fields:] * ~np.isin(groups, groups[list(worst.unbounded)])
    # An output that the flow hardly changes still has the digits of its hydrostatic part.
    errors *= [each.magnitudes[1] <= each.errors.outputs for each in worst.shapes]
    # One that clearly differs from zero on some shape is not zero by symmetry.
    is_clear = np.any(
        [each.magnitudes[1] > _CLEAR * each.errors.outputs for each in worst.shapes], 0
    )
    doubts = errors * (is_clear | ~np.array([each.is_small[1] for each in worst.shapes]))
    large, lost = (dict.fromkeys(groups[(each > 1).any(axis=0)]) for each in (doubts, errors))
    small = [name for name in lost if name not in large]
    if not large:
        return [], small
    row, output = np.unravel_index(doubts.argmax(), doubts.shape)
    shape, layout = worst.shapes[row], stokes.layout
    place = worst_place(layout, shape, shape.shares[:, fields + output])
    names = ", ".join(f"{name!r}{meaning(name)}" for name in large)
    cure = "" if groups[output] in obstacles else " Solve problem.refined() instead."
    return [
        f"There may be no correct digit in {names}: the mesh's error is {doubts.max():.3g} times "
        f"the value, for {layout.box.describe(shape.point)}. {place}{cure}"
    ], small


def _projected_heads(stokes: Stokes, worst: WorstErrors, tol: float) -> list[str]:
    """A note, if the polynomials of the pressure miss g·x by more than its other errors."""
    layout, still = stokes.layout, stokes.hydrostatics
    if still is None or layout.deformation.order <= layout.cell.degree:
        return []
    misses, column = [], stokes.norms.fields.index("pressure")
    for shape in worst.shapes:
        norm, peak = still.projection_error(shape.point)
        allowed = max(shape.errors.fields[column], tol * shape.sizes.fields[column])
        if norm > allowed * stokes.operator.ratio(shape.point[None])[0]:
            misses.append(peak)
    if not misses:
        return []
    return [
        "In curved cells, flow.pressure, exports and pictures miss the hydrostatic pressure by up "
        f"to {max(misses):.1e}, beyond the errors above. model.probe and the outputs have it "
        f"exactly. Use degree={layout.deformation.order} or a mesh of a lower order, to have it in "
        "all."
    ]


def _sliding_jumps(stokes: Stokes, worst: WorstErrors) -> list[str]:
    """A note for each of the user's data that has such a jump."""
    own = [jump for shape in worst.shapes for jump in shape.data_jumps if jump.slides]
    jumps = [jump for each in stokes.layout.comm.allgather(own) for jump in each]
    jumps.sort(key=lambda jump: (jump.what, *jump.place.astype(np.float32)))
    return [sliding_jump(jump) for jump in {jump.what: jump for jump in jumps}.values()]
