"""Whether a model belongs to a problem, and its flow as a state vector of that problem."""

import weakref

import numpy as np

from dolfinx_hdgpgd import format_1
from dolfinx_hdgpgd.discretisation import Discretisation
from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.fingerprint import fingerprint_points, first_difference
from dolfinx_hdgpgd.hdg.identity import fingerprint
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.stokes import Stokes
from dolfinx_hdgpgd.model.cells import fields_in_cells, nodes_in_cells
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.online import Model
from dolfinx_hdgpgd.parallel import Array, largest, total

_SAME_SHAPE = 1e-7  # of the mesh's size
_CURE = "Build the problem as it was built for the model, or run solve_pgd on this one."


class Recogniser:
    """Refuses the models of other problems, and remembers those of its own. All is collective."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation, self._layout = discretisation, discretisation.layout
        self._known: weakref.WeakKeyDictionary[ModelData, Stokes] = weakref.WeakKeyDictionary()

    def source_of(self, model: Model) -> Stokes:
        """The full-order problem that `model` stands for."""
        if not isinstance(model, Model):
            raise HDGPGDError(
                f"Expected a Model from solve_pgd or load, not {type(model).__name__}."
            )
        if not all(self._layout.comm.allgather(model.data in self._known)):
            self._known[model.data] = self._compared(model.data)
        return self._known[model.data]

    def state(self, model: Model, point: Array) -> Array:
        """The state vector that `model` gives at `point`."""
        stokes, cell = self.source_of(model), self._layout.cell
        model.data.box.point(self._layout.box.values(point))
        variables = fields_in_cells(model.data, point, self._layout.cell_ids)
        state = stokes.lifting(point)
        for name, view in cell.named(cell.by_cell(state)).items():
            view += variables[name]
        stokes.operator.constraints.fill_axis(state)
        return state

    def _compared(self, data: ModelData) -> Stokes:
        stokes = self._discretisation.stokes
        _refuse_other_sizes(stokes, data)
        if format_1.is_format_1(data):
            _refuse_other_shapes(self._layout, data)
            stokes = self._discretisation.with_global_length
            part = format_1.model_difference(stokes, data)
        else:
            ours = fingerprint(stokes, fingerprint_points(data.box))
            part = first_difference(ours, data.fingerprint)
        if part == "mesh or mapping":
            raise HDGPGDError(f"The model was built on another mesh or mapping. {_CURE}")
        if part:
            raise HDGPGDError(f"The model and this problem differ in their {part}. {_CURE}")
        return stokes


def _refuse_other_sizes(stokes: Stokes, data: ModelData) -> None:
    layout, shapes = stokes.layout, data.shapes
    if data.box.names != layout.box.names:
        raise HDGPGDError(f"The model has the parameters {data.box.names}. {_CURE}")
    if (shapes.cell_count, shapes.dim) != (total(layout.comm, len(layout.order)), layout.cell.dim):
        raise HDGPGDError(
            f"The model was built on another mesh, of {shapes.cell_count} cells. {_CURE}"
        )
    if shapes.order != layout.deformation.order:
        raise HDGPGDError(
            f"The model was built on another mesh or degree: its shapes have order {shapes.order}, "
            f"and this problem's {layout.deformation.order}. {_CURE}"
        )
    if (data.modes.degree, shapes.axisymmetric) != (layout.cell.degree, layout.cell.axisymmetric):
        raise HDGPGDError(
            f"The model has degree {data.modes.degree} and this problem {layout.cell.degree}, or "
            f"just one of them is axisymmetric. {_CURE}"
        )
    if not np.isclose(data.viscosity, stokes.operator.viscosity, 1e-12, 0):
        raise HDGPGDError(
            f"The model has the viscosity {data.viscosity}. Give the problem the same one."
        )


def _refuse_other_shapes(layout: Layout, data: ModelData) -> None:
    """Compare the nodes themselves, for a model whose fingerprint does not cover them."""
    deformation, nodes = layout.deformation, nodes_in_cells(data.shapes, layout.cell_ids)
    points = fingerprint_points(data.box)
    for factors, stored in zip(
        deformation.factors(points), data.shapes.factors(points), strict=True
    ):
        ours = np.tensordot(factors, deformation.nodes[:, layout.order], 1)
        gaps = ours - np.tensordot(stored, nodes, 1)
        size, gap = largest(layout.comm, [np.abs(each).max(initial=0) for each in (ours, gaps)])
        if gap > _SAME_SHAPE * size:
            raise HDGPGDError(f"The model was built on another mesh or mapping. {_CURE}")
