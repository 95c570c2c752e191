"""A model's nodes and fields in chosen cells, whichever ranks hold them. All are collective."""

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, collective, require_same
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.distribution import fetched
from dolfinx_hdgpgd.model.parts import VARIABLES, Shapes
from dolfinx_hdgpgd.model.stored_modes import StoredModes


def nodes_in_cells(shapes: Shapes, cell_ids: Array) -> Array:
    """`shapes.nodes` for the cells `cell_ids`."""
    (nodes,) = fetched(shapes, [shapes.nodes.swapaxes(0, 1)], _checked_ids(shapes, cell_ids))
    return nodes.swapaxes(0, 1)


def fields_in_cells(
    data: ModelData, point: Array, cell_ids: Array, ratio: Array | None = None
) -> dict[str, Array]:
    """Each variable at `point` in the cells `cell_ids`, as (cells, components, basis).

    They belong to the reference viscosity. `ratio` is as in `ModelData.reference_weights`.
    """
    shapes, modes = data.shapes, data.modes
    ids = _checked_ids(shapes, cell_ids)
    require_same(shapes.comm, "parameter values", point)
    weights = data.reference_weights(point[None], ratio)[0]
    if isinstance(modes, StoredModes):
        fields = [modes.part(ids).combine(name, weights) for name in VARIABLES]
    else:
        fields = fetched(shapes, [modes.combine(name, weights) for name in VARIABLES], ids)
    return dict(zip(VARIABLES, fields, strict=True))


def _checked_ids(shapes: Shapes, cell_ids: Array) -> Array:
    ids = np.asarray(cell_ids, np.int64)
    with collective(shapes.comm):
        if len(ids) and (ids.min() < 0 or ids.max() >= shapes.cell_count):
            raise HDGPGDError(
                f"The model was built on another mesh, of {shapes.cell_count} cells. "
                "Use the mesh that it was built on, or run solve_pgd on this one."
            )
    return ids
