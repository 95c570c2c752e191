"""Moving a model's nodes, fields and other rows of cells between the ranks. All is collective."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.core import parallel
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, Communicator, Serial, collective, require_same
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.parts import VARIABLES, Shapes, StoredModes


def gathered(shapes: Shapes, rows: Array) -> Array:
    """On rank 0, the rows of all cells in the order of their ids. Elsewhere, no rows."""
    whole = parallel.gathered(shapes.comm, shapes.cell_ids, rows)
    return whole[1] if whole else rows[:0]


def whole_mesh(shapes: Shapes) -> Shapes:
    """On rank 0, all the cells in the order of their ids. Elsewhere, none."""
    nodes = gathered(shapes, shapes.nodes.swapaxes(0, 1))
    return replace(
        shapes,
        comm=Serial(),
        cell_ids=np.arange(len(nodes)),
        nodes=np.ascontiguousarray(nodes.swapaxes(0, 1)),
        boundary_tags=gathered(shapes, shapes.boundary_tags),
    )


def fetched(shapes: Shapes, arrays: list[Array], ids: Array) -> list[Array]:
    """Each array's rows for the cells `ids`, which may be any, and differ between the ranks."""
    comm, own = shapes.comm, shapes.cell_ids
    unmoved = np.array_equal(ids, own)
    missing = comm.allgather(ids[:0] if unmoved else np.setdiff1d(ids, own))
    if not any(map(len, missing)) and unmoved:
        return arrays
    if any(map(len, missing)):
        wanted = np.isin(own, np.concatenate(missing))
        own = np.concatenate([own, *comm.allgather(own[wanted])])
        arrays = [np.concatenate([rows, *comm.allgather(rows[wanted])]) for rows in arrays]
    order = np.argsort(own)
    positions = order[np.searchsorted(own, ids, sorter=order)]
    return [rows[positions] for rows in arrays]


@contextmanager
def opened_on_root(
    comm: Communicator, manager: AbstractContextManager
) -> Iterator[Callable[..., None]]:
    """Enter `manager` on rank 0, and give a function that runs `step(its value, *arguments)` there.

    A failure to open, in a step, or to close is raised on every rank. Between steps the ranks are
    free to communicate, so a file can be written piece by piece.
    """
    with ExitStack() as stack:
        with collective(comm):
            opened = stack.enter_context(manager) if comm.rank == 0 else None

        def run(step: Callable[..., object], *arguments: object) -> None:
            # On failure the manager is left at once, so that every rank gets its wording.
            with collective(comm), ExitStack() as on_failure:
                on_failure.push(stack)
                if comm.rank == 0:
                    step(opened, *arguments)
                on_failure.pop_all()

        yield run
        with collective(comm):
            stack.close()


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
