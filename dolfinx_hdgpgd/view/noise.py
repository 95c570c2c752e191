"""How much of a field or an output may be error, so that a picture does not magnify it.

In a cell, the noise of a field is the sum of three parts:

- the discretisation's, judged by the field's jumps at the vertices, since the exact one has none;
- the model's, which is its estimated error times the size that the field has there on any shape;
- round-off.

The velocity's noise is that of all its components. The pressure's is that of the whole stress.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.distribution import gathered
from dolfinx_hdgpgd.model.parts import Shapes
from dolfinx_hdgpgd.view.surface import vertex_numbers

# Values over their noise. They were fitted to 16 flows of degrees 1 to 4: ducts, tapered ducts,
# cavities, fluids at rest and the demos. They matter only where a mesh barely resolves a flow.
# - A field that is truly constant stayed under 4 at 99% of the points, and under 14 at all.
SIGNIFICANT, UNMISTAKABLE, RARE = 4.0, 20.0, 0.01
# - The flow across a straight duct stayed under 0.3, and that across a tapered one reached 7.
LINE_START, LINE_END = 1.0, 0.4
# What is constant but for noise gets a scale this many times wider, on which it looks flat,
# and at least this share of its value, so that the labels are short.
WIDENING, FLAT_MARGIN = 20.0, 1e-3

_ROUND_OFF = 1e-11  # of a field's largest value: the linear solver's residual
_CANCELLATION = 1e-13  # of the pressure: a viscous stress below this is its round-off
# A model with a larger error is still drawn, as a rough picture is all that it is good for.
_LARGEST_ERROR = 0.03
_LARGEST_MESH_ERROR = 0.003
# Where a parameter switches the flow off, the model's tolerance is relative to `FADED` of its
# largest size, in the mean over the fluid. In a cavity, points were about 4 times further off.
FADED, _FADED_MARGIN = 1e-4, 10.0
_SAMPLES = 8  # shapes besides the corners of the box
_MOST_SHAPES = 16


class FieldNoise:
    """The noise of "velocity" or "pressure" in each cell. Collective: rank 0 has the answers.

    It is that of the plain sums of modes, so `ModelData.scale` applies to it as to them.

    Args:
        data: The model.
        mesh: Its `whole_mesh`.
        variable: The field.
    """

    def __init__(self, data: ModelData, mesh: Shapes, variable: str) -> None:
        self._data, self._vertices, self._variable = data, vertex_numbers(mesh), variable
        # A level of pressure drives no flow, so the model's error follows the viscous stress.
        self._scaled_by = "mixed" if variable == "pressure" else variable
        self._error = _relative_error(data.report.field_errors[variable])

    def of_flow(self, point: Array) -> Array:
        """The noise on the shape at `point`, as (cells,)."""
        modes = self._data.modes
        weights = self._data.reference_weights(point[None])[0]
        discretisation = self._of_discretisation(lambda name: modes.combine(name, weights))
        size = _peak(self._sizes(modes.combine(self._scaled_by, weights)))
        envelope, largest = self._envelope
        if size < FADED * largest:
            return discretisation + self.of_faded_flow()
        return discretisation + self._error * size * envelope

    def of_faded_flow(self) -> float:
        """The model's part, in any cell of a shape on which the flow is all but switched off."""
        return float(self._error * _FADED_MARGIN * FADED * self._envelope[1])

    def of_mode(self, index: int) -> Array:
        """The noise of one spatial mode, as (cells,)."""
        return self._of_discretisation(lambda name: self._data.modes.mode(name, index))

    def _of_discretisation(self, field_of: Callable[[str], Array]) -> Array:
        shapes = self._data.shapes
        table = simplex.legendre(self._data.modes.degree, simplex.lagrange_nodes(shapes.dim, 1))[0]
        velocity, pressure, mixed = (
            gathered(shapes, table @ field_of(name).mT)
            for name in ("velocity", "pressure", "mixed")
        )
        if self._variable == "pressure":
            stress = np.concatenate([pressure, mixed], axis=2)
            return _jumps(stress, self._vertices) + _ROUND_OFF * _peak(stress)
        # Where a pressure holds the fluid at rest, its round-off drives a smooth flow.
        driven = _CANCELLATION * _peak(pressure) / (_peak(mixed) or np.inf)
        return _jumps(velocity, self._vertices) + (_ROUND_OFF + min(driven, 1)) * _peak(velocity)

    @functools.cached_property
    def _envelope(self) -> tuple[Array, float]:
        """Each cell's largest share of the field's peak on sample shapes, and the largest peak."""
        modes = self._data.modes
        weights = self._data.reference_weights(sample_shapes(self._data))
        sizes = np.array([self._sizes(modes.combine(self._scaled_by, each)) for each in weights])
        peaks = sizes.max(axis=1, initial=0)
        scales = np.maximum(peaks, FADED * peaks.max() + np.finfo(float).tiny)
        return (sizes / scales[:, None]).max(axis=0), peaks.max()

    def _sizes(self, field: Array) -> Array:
        """The root mean square in each cell. The basis is orthonormal on a volume of 1 / dim!."""
        shapes = self._data.shapes
        squares = math.factorial(shapes.dim) * np.einsum("cib,cib->c", field, field)
        return gathered(shapes, np.sqrt(squares))


def is_noise(deviations: Array, noise: Array) -> bool:
    """Whether a field's `deviations` from a constant, at points with this `noise`, mean nothing."""
    sizes = np.abs(deviations)
    is_rarely_significant = np.mean(sizes > SIGNIFICANT * noise) < RARE
    return bool(is_rarely_significant and (sizes <= UNMISTAKABLE * noise).all())


def output_noise(data: ModelData, name: str) -> tuple[float, float]:
    """(error, floor): an output's values are in doubt by error × max(|value|, floor)."""
    report = data.report
    # Most of the mesh's error is the same on all shapes, so a large one must not hide a trend.
    mesh_error = min(report.mesh_errors.get(name, 0.0), _LARGEST_MESH_ERROR)
    error = _relative_error(report.output_errors.get(name, 0.0) + mesh_error)
    if data.report.pointwise:
        return error, 0.0
    return error, _peak(data.output(name)(data.box.sample(200)))


def sample_shapes(data: ModelData) -> Array:
    """A few points that stand for the whole box."""
    return data.box.sample(_SAMPLES)[-_MOST_SHAPES:]


def _relative_error(estimate: float) -> float:
    """An estimated error as the pictures take it. One that is unknown counts as large."""
    return max(estimate, _ROUND_OFF) if estimate < _LARGEST_ERROR else _LARGEST_ERROR


def _peak(values: Array) -> float:
    return float(np.abs(values).max(initial=0))


def _jumps(values: Array, vertices: Array) -> Array:
    """From `values`, (cells, vertices, components): how far each cell's vertices are in doubt.

    A vertex's doubt is the root mean square of its cells' differences from their mean. A cell takes
    the median over its vertices, so that one singular corner does not condemn it.
    """
    numbers, values = vertices.ravel(), values.reshape(-1, values.shape[-1])
    copies = np.bincount(numbers)
    means = np.column_stack([np.bincount(numbers, each) / copies for each in values.T])
    squares = np.square(values - means[numbers]).sum(axis=1)
    doubts = np.sqrt(np.bincount(numbers, squares) / copies)
    return np.median(doubts[vertices], axis=1)
