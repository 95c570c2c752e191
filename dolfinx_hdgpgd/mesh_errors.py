"""The errors of the mesh, as a model keeps them."""

from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.adaptivity.worst_shapes import WorstErrors
from dolfinx_hdgpgd.cautions import no_limit
from dolfinx_hdgpgd.hdg.stokes import Stokes
from dolfinx_hdgpgd.model.report import Report, field_key
from dolfinx_hdgpgd.parallel import Array


def named_columns(stokes: Stokes, worst: WorstErrors) -> dict[str, int]:
    """The worst column of each entry of `Report.mesh_errors`, among its norms or components."""
    outputs, errors = stokes.quantities.groups, worst.relative.max(axis=0)
    names = [*(field_key(name, outputs) for name in stokes.norms.fields), *outputs]
    return {name: int(np.where(np.equal(names, name), errors, -1).argmax()) for name in names}


def with_mesh_errors(report: Report, stokes: Stokes, worst: WorstErrors) -> tuple[Report, Array]:
    """The report with the errors of the mesh, and each cell's share in them, (cells, errors)."""
    columns, box = named_columns(stokes, worst), stokes.layout.box
    errors = {name: float(worst.relative[:, column].max()) for name, column in columns.items()}
    unbounded = {stokes.quantities.groups[n]: place for n, place in sorted(worst.unbounded.items())}
    report = replace(
        report,
        mesh_errors=errors | dict.fromkeys(unbounded, np.inf),
        mesh_error_shapes={n: box.values(worst.shape(c).point) for n, c in columns.items()},
        notes=[*report.notes, *(no_limit(*each) for each in unbounded.items())],
    )
    return report, np.column_stack([worst.shape(c).shares[:, c] for c in columns.values()])
