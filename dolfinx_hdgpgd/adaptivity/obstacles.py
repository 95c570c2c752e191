"""Where most of an error arises, in words, with its cause and its cure if it has a plain one."""

import numpy as np

from dolfinx_hdgpgd.adaptivity.goal import Verdict
from dolfinx_hdgpgd.core.errors import format_position
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.stokes.estimator.data_errors import Jump
from dolfinx_hdgpgd.stokes.estimator.shape_errors import ShapeErrors

_SLOW = 1.5  # a corner whose error falls at a lower power of h is worth rounding


def obstacle(layout: Layout, verdict: Verdict, among_stuck: bool) -> str:
    """Where the worst error arises, among all the cells or the stuck ones. Collective."""
    row, column = verdict.worst_entry
    shape = verdict.worst.shapes[row]
    shares = shape.shares[:, column] * (verdict.is_stuck | (not among_stuck))
    return worst_place(layout, shape, shares)


def worst_place(layout: Layout, shape: ShapeErrors, shares: Array) -> str:
    """A sentence on the cell with the largest of the `shares`, over all ranks. Collective."""
    own = []
    if len(shares):
        rounded = shares.astype(np.float32)  # so that round-off does not choose between twins
        cell = int(np.lexsort([layout.cell_ids, rounded])[-1])
        own.append((rounded[cell], layout.cell_ids[cell], _described(layout, shape, cell)))
    return max(entry for each in layout.comm.allgather(own) for entry in each)[2]


def sliding_jump(jump: Jump) -> str:
    """What a jump that slides over the mesh does to a model, and what to do about it."""
    return (
        f"{jump.what} has a jump at {format_position(jump.place)}, which slides over the mesh as "
        "the parameters change. So the flow changes in steps, and its gradients are wrong. Make "
        "the data smooth, or split the geometry at the jump and let the mapping move it."
    )


def _described(layout: Layout, shape: ShapeErrors, cell: int) -> str:
    for jump in shape.data_jumps:
        if jump.cell == cell and jump.slides:
            return sliding_jump(jump)
        if jump.cell == cell:
            return (
                f"{jump.what} has a jump at {format_position(jump.place)}, where the error is "
                "largest. Make the data smooth, or split the geometry at the jump."
            )
    vertices = layout.nodes_at(shape.point)[cell, : layout.cell.facets]
    rates = shape.corner_rates[cell]
    if rates.min() > _SLOW:
        return f"The error is largest near {format_position(vertices.mean(axis=0))}."
    return (
        f"The error is largest at the corner at {format_position(vertices[rates.argmin()])}, where "
        f"it falls only as the cells' size to the power {rates.min():.2g}. Round that corner, or "
        "measure away from it."
    )
