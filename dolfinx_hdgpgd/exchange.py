"""From state vectors to the parts of a model, and back."""

import numpy as np

from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.stokes import Stokes
from dolfinx_hdgpgd.model.cells import fields_in_cells, nodes_in_cells
from dolfinx_hdgpgd.model.parts import Modes, Shapes
from dolfinx_hdgpgd.online import Model
from dolfinx_hdgpgd.parallel import Array, largest, on_root, total
from dolfinx_hdgpgd.separated.compression import prune
from dolfinx_hdgpgd.separated.function import Separated
from dolfinx_hdgpgd.separated.interpolation import approximate

_FACTOR_TOLERANCE = 1e-12  # of the mesh's size
_SAME_SHAPE, _SAME_DATA = 1e-7, 1e-5


def model_shapes(layout: Layout) -> Shapes:
    """The mesh and the mapping, with the user's factors replaced by separated polynomials."""
    deformation, domain = layout.deformation, layout.domain
    if not len(layout.box):
        raise HDGPGDError("This problem has no parameters. Give it a Mapping, or use solve().")
    reach = largest(layout.comm, np.abs(deformation.nodes).max(axis=(1, 2, 3), initial=0))
    reach = np.maximum(reach / reach[0], _FACTOR_TOLERANCE)

    def fit() -> Separated:
        displacement, error = approximate(
            lambda points: deformation.factors(points) * reach, layout.box, _FACTOR_TOLERANCE
        )
        if error > _SAME_SHAPE / 2:
            raise HDGPGDError(
                "The mapping's factors are too rough to store: polynomials miss them by "
                f"{error:.0e} of the mesh's size. Avoid singular factors, and kinks that involve "
                "two parameters. If a range is narrow beside its values, shift it towards zero."
            )
        return prune(displacement, _FACTOR_TOLERANCE)

    displacement = on_root(layout.comm, fit)
    return Shapes(
        comm=layout.comm,
        cell_ids=layout.cell_ids,
        order=deformation.order,
        nodes=deformation.nodes[:, layout.order],
        factors=displacement.with_weights(displacement.weights / reach),
        boundary_tags=layout.tags,
        boundary_names={n: tag for n, tag in domain.names.items() if tag in domain.boundaries},
        axisymmetric=layout.cell.axisymmetric,
    )


def model_modes(layout: Layout, vectors: Array, coefficients: Separated) -> Modes:
    """Free state vectors, (modes, size), as the modes of a model."""
    variables = layout.cell.named(layout.cell.by_cell(vectors))
    contiguous = {name: np.ascontiguousarray(each) for name, each in variables.items()}
    return Modes(layout.cell.degree, contiguous, coefficients)


def model_state(stokes: Stokes, model: Model, point: Array) -> Array:
    """The state vector that `model` gives at `point`. Collective."""
    layout, cell = stokes.operator.layout, stokes.operator.cell
    _refuse_other_problem(layout, model, point)
    if not np.isclose(model.viscosity, stokes.operator.viscosity, 1e-12, 0):
        raise HDGPGDError(
            f"The model has the viscosity {model.viscosity}. Give the problem the same one."
        )
    degree, variables = model.data.modes.degree, fields_in_cells(model.data, point, layout.cell_ids)
    state = stokes.at(stokes.flow, point).lifting
    views = cell.named(cell.by_cell(state))
    if degree != cell.degree or variables["mixed"].shape != views["mixed"].shape:
        raise HDGPGDError(
            f"The model has degree {degree} and this problem {cell.degree}, or just one of them is "
            "axisymmetric. Build the problem as it was built for the model."
        )
    _refuse_other_data(stokes, model)
    for name, view in views.items():
        view += variables[name]
    stokes.operator.constraints.fill_axis(state)
    return state


def _refuse_other_data(stokes: Stokes, model: Model) -> None:
    for name, ours in stokes.fingerprint(model.data.box.arbitrary).items():
        theirs = model.data.fingerprint.get(name, ours)
        if np.abs(np.subtract(ours, theirs)).max() > _SAME_DATA * ours[1]:
            raise HDGPGDError(
                f"The model and this problem differ in their {name}. Build the problem as it was "
                "built for the model, or run solve_pgd on this one."
            )


def _refuse_other_problem(layout: Layout, model: Model, point: Array) -> None:
    if not isinstance(model, Model):
        raise HDGPGDError(f"Expected a Model from solve_pgd or load, not {type(model).__name__}.")
    cure = "Use the mesh and the mapping that it was built on, or run solve_pgd on this problem."
    if model.data.box.names != layout.box.names:
        raise HDGPGDError(f"The model has the parameters {model.data.box.names}. {cure}")
    model.data.box.point(layout.box.values(point))
    deformation, dim = layout.deformation, layout.cell.dim
    shapes = model.data.shapes
    order, factors, cells = shapes.order, shapes.factors, shapes.cell_count
    nodes = nodes_in_cells(shapes, layout.cell_ids)
    if (cells, nodes.shape[-1]) != (total(layout.comm, len(layout.order)), dim):
        raise HDGPGDError(f"The model was built on another mesh, of {cells} cells. {cure}")
    ours = np.tensordot(deformation.factors(point[None])[0], deformation.nodes[:, layout.order], 1)
    theirs = np.tensordot(factors(point[None])[0], nodes, 1)
    if order != deformation.order:
        raise HDGPGDError(
            f"The model was built on another mesh or degree: its shapes have order {order}, and "
            f"this problem's {deformation.order}. {cure}"
        )
    size, gap = largest(layout.comm, [np.abs(x).max(initial=0) for x in (ours, ours - theirs)])
    if gap > _SAME_SHAPE * size:
        raise HDGPGDError(f"The model was built on another mesh or mapping. {cure}")
