"""Whether a model belongs to a problem, and its flow as a state vector of that problem."""

import weakref

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, largest, total
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.distribution import fields_in_cells, nodes_in_cells
from dolfinx_hdgpgd.model.parts import Shapes
from dolfinx_hdgpgd.offline.compatibility import format_1
from dolfinx_hdgpgd.offline.compatibility.releases import Releases, released_fault
from dolfinx_hdgpgd.offline.discretisation import Discretisation
from dolfinx_hdgpgd.offline.stored_mesh import other_shapes
from dolfinx_hdgpgd.offline.stored_mesh.rebuilding import on_stored_mesh
from dolfinx_hdgpgd.online import Model
from dolfinx_hdgpgd.parametric.fingerprint import (
    Generation,
    ProblemPart,
    fingerprint_points,
    first_difference,
)
from dolfinx_hdgpgd.stokes.full_order import Stokes
from dolfinx_hdgpgd.stokes.identity import fingerprint

_SAME_SHAPE = 1e-7  # of the mesh's size
_LARGE_BOX = 30  # global over local length, from which one length lets walls slip by about 0.3%
_CURE = "Build the problem as it was built for the model, or run solve_pgd on this one."


class Recogniser:
    """Refuses the models of other problems, and remembers those of its own. All is collective.

    It also takes the models of other meshes of the problem's shapes, and of earlier releases.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        self._own, self._comm = Releases(discretisation), discretisation.layout.comm
        self._known = weakref.WeakKeyDictionary[ModelData, Releases]()
        self._rebuilt = weakref.WeakKeyDictionary[Shapes, Releases]()

    def discretisation_of(self, model: Model) -> Discretisation:
        """The problem on the mesh of `model`, as the release that made the model had it."""
        return self._releases_of(model).of(model.data.fingerprint)

    def faults_of(self, model: Model, points: Array) -> list[str]:
        """A warning for each fault of an earlier release that `model` shows at these `points`."""
        releases, generation = self._releases_of(model), Generation.of(model.data.fingerprint)
        found = []
        if generation is Generation.FORMAT_1 and releases.length_ratio > _LARGE_BOX:
            found.append(
                "This model is of format 1, whose walls slip in a box far larger than the body. It "
                "is checked against that discretisation. Run solve_pgd again for a better one."
            )
        may_be_wrong = generation <= Generation.FORMAT_2 and releases.faults
        if may_be_wrong and (fault := released_fault(releases, model.report, points)):
            found.append(fault)
        return found

    def state(self, model: Model, point: Array) -> Array:
        """The state vector of `discretisation_of(model)` that `model` gives at `point`."""
        stokes = self.discretisation_of(model).stokes
        layout, cell = stokes.layout, stokes.layout.cell
        model.data.box.point(layout.box.values(point))
        variables = fields_in_cells(
            model.data, point, layout.cell_ids, stokes.operator.ratio(point[None])
        )
        state = stokes.lifting(point)
        for name, view in cell.named(cell.by_cell(state)).items():
            view += variables[name]
        stokes.operator.constraints.fill_axis(state)
        return state

    def _releases_of(self, model: Model) -> Releases:
        if not isinstance(model, Model):
            raise HDGPGDError(
                f"Expected a Model from solve_pgd or load, not {type(model).__name__}."
            )
        if not all(self._comm.allgather(model.data in self._known)):
            self._known[model.data] = self._compared(model.data)
        return self._known[model.data]

    def _compared(self, data: ModelData) -> Releases:
        found, own = self._own, self._own.current
        _refuse_other_settings(own.stokes, data)
        if (part := _difference(found, data)) in (ProblemPart.MESH, ProblemPart.SHAPES):
            if data.box.parameters != own.layout.box.parameters:
                raise other_shapes(f"it has the ranges {data.box.parameters}")
            if not all(self._comm.allgather(data.shapes in self._rebuilt)):
                is_released = Generation.of(data.fingerprint) <= Generation.FORMAT_2
                self._rebuilt[data.shapes] = Releases(on_stored_mesh(own, data.shapes, is_released))
            found = self._rebuilt[data.shapes]
            part = _difference(found, data)
        if part in (ProblemPart.MESH, ProblemPart.SHAPES):
            raise HDGPGDError(f"The model was built on another mesh or mapping. {_CURE}")
        if part:
            raise HDGPGDError(f"The model and this problem differ in their {part}. {_CURE}")
        return found


def _difference(releases: Releases, data: ModelData) -> str | None:
    """The first part of the problem in which the model differs from it, if any."""
    layout, shapes = releases.current.layout, data.shapes
    cells = total(layout.comm, len(layout.order))
    if (shapes.cell_count, shapes.order) != (cells, layout.deformation.order):
        return ProblemPart.MESH
    if not format_1.is_format_1(data):
        ours = fingerprint(releases.of(data.fingerprint).stokes, fingerprint_points(data.box))
        return first_difference(ours, data.fingerprint)
    if not _has_same_nodes(layout, data):
        return ProblemPart.SHAPES
    return format_1.model_difference(releases.format_1.stokes, data)


def _refuse_other_settings(stokes: Stokes, data: ModelData) -> None:
    layout, shapes = stokes.layout, data.shapes
    if data.box.names != layout.box.names:
        raise HDGPGDError(f"The model has the parameters {data.box.names}. {_CURE}")
    if shapes.dim != layout.cell.dim:
        raise other_shapes(f"it is in {shapes.dim}D")
    if (data.modes.degree, shapes.axisymmetric) != (layout.cell.degree, layout.cell.axisymmetric):
        raise HDGPGDError(
            f"The model has degree {data.modes.degree} and this problem {layout.cell.degree}, or "
            f"just one of them is axisymmetric. {_CURE}"
        )
    if not np.isclose(data.viscosity, stokes.operator.viscosity, 1e-12, 0):
        raise HDGPGDError(
            f"The model has the viscosity {data.viscosity}. Give the problem the same one."
        )


def _has_same_nodes(layout: Layout, data: ModelData) -> bool:
    """Compare the nodes themselves, for a model whose fingerprint does not cover them."""
    nodes, points = nodes_in_cells(data.shapes, layout.cell_ids), fingerprint_points(data.box)
    for point, stored in zip(points, data.shapes.factors(points), strict=True):
        ours = layout.nodes_at(point)
        gaps = ours - np.tensordot(stored, nodes, 1)
        size, gap = largest(layout.comm, [np.abs(each).max(initial=0) for each in (ours, gaps)])
        if gap > _SAME_SHAPE * size:
            return False
    return True
