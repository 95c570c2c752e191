"""The scales of a Stokes problem, which may run over many decades as the parameters vary."""

import itertools

import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.core.parallel import Array, on_root
from dolfinx_hdgpgd.hdg.contributions import Contribution
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.separation import at_few_sites
from dolfinx_hdgpgd.parametric.spacing import Spacing
from dolfinx_hdgpgd.stokes.operator.assembly import StokesOperator


def problem_spacing(operator: StokesOperator, data: list[Contribution]) -> Spacing:
    """Stretched by the coefficients, the sizes of the `data` and the cells' volumes. Collective."""
    layout = operator.layout
    if not len(layout.box):
        return Spacing(layout.box)
    edges = _most_deformed_cells(layout)
    parts = [(at_few_sites(each.integrand), each.scale) for each in data]

    def scales(points: Array) -> Array:
        cells = np.tensordot(layout.deformation.factors(points), edges, (1, 1))
        sizes = [
            np.abs(scale(points)) * np.abs(values.local(points)).max(axis=1, initial=0)
            for values, scale in parts
        ]
        own = [scale(points) for scale in operator.scales]
        return np.column_stack([np.abs(simplex.determinant(cells)), *own, *sizes])

    return on_root(layout.comm, Spacing, layout.box, scales)


def _most_deformed_cells(layout: Layout) -> Array:
    """For each parameter, the cell whose volume it changes most: (parameters, modes, dim, dim)."""
    box, deformation = layout.box, layout.deformation
    vertices = deformation.nodes[:, layout.order, : layout.cell.dim + 1]
    edges, found = vertices[:, :, 1:] - vertices[:, :, :1], []
    for axis in range(len(box)):
        ends = np.tile(box.arbitrary, (2, 1))
        ends[:, axis] = box.lower[axis], box.upper[axis]
        volumes = np.abs(simplex.determinant(np.tensordot(deformation.factors(ends), edges, 1)))
        # Cells that are alike by symmetry tie, and their numbers decide on any number of ranks.
        changes = np.abs(np.log(volumes[1] / volumes[0])).round(6)
        best = np.lexsort([layout.cell_ids, changes])[-1:]
        own = [(changes[cell], layout.cell_ids[cell], edges[:, cell]) for cell in best]
        found.append(max(itertools.chain(*layout.comm.allgather(own)), key=lambda e: e[:2])[2])
    return np.array(found)
