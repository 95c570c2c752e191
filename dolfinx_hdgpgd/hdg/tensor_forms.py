"""UFL forms on the reference cell, evaluated for many cells at once and without a compiler.

The integrand of a bilinear form is Σ G_ab(ξ) D_a v D_b u, where each D takes one component or one
first derivative, and G holds all that differs between cells. So with quadrature points ξ_q

    A[cell, i, j] = Σ_(a, b, q) G_ab[cell, q] · (weight_q D_a v_i(ξ_q) D_b u_j(ξ_q)),

one matrix product with a reference tensor. This is the tensor representation of Kirby and Logg,
"A compiler for variational forms" (2006), with G kept at the quadrature points.
"""

import functools
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices

from dolfinx_hdgpgd.cells.simplex import reference_normals
from dolfinx_hdgpgd.core.parallel import Array, slices
from dolfinx_hdgpgd.hdg.reference import ReferenceCell

_OPERATORS = classes.Sum | classes.Product | classes.Division | classes.Sqrt
_BATCH_POINTS = 8000  # so that the values of an integrand stay in cache


class _Part(NamedTuple):
    """One component of a function, and its value (0) or its slope along an axis (from 1)."""

    component: int
    derivative: int


# The factor G of each product of the arguments' parts. Those are listed with the argument's number.
type _Factors = dict[tuple[tuple[int, _Part], ...], Any]


class TensorForm:
    """A bilinear form of one integral, over the reference cell (dx) or each of its facets (ds).

    A function whose element is that of a facet is a trace, with a copy on each facet. Any
    form but those that it evaluates rightly raises a NotImplementedError that names the obstacle.
    """

    def __init__(self, form: ufl.Form, cell: ReferenceCell) -> None:
        _check_supported(form, cell)
        (integral,) = form.integrals()
        self._cell, self._arguments = cell, form.arguments()
        self._steps = _steps(expand_indices(expand_derivatives(integral.integrand())))
        degree = integral.metadata()["quadrature_degree"]
        if integral.integral_type() == "cell":
            self._rule, weights = basix.make_quadrature(cell.cell_type, degree)
            self._points, self._weights = self._rule[None], weights[None]
        else:
            self._rule, weights = basix.make_quadrature(cell.facet_type, degree)
            lengths = np.linalg.norm(reference_normals(cell.dim), axis=1, keepdims=True)
            self._points, self._weights = cell.on_facets(self._rule), lengths * weights
            self._normals = reference_normals(cell.dim) / lengths
        self._tables = {f: self._table(f) for f in (*self._arguments, *form.coefficients())}
        self._tensors: dict[tuple[int, int], Array] = {}
        self._traces = {f for f in self._tables if _is_trace(f, cell)}

    def assemble(self, coefficients: Mapping[ufl.Coefficient, Array]) -> Array:
        """The matrices (cells, entities, rows, columns), from nodal values (cells, nodes, size).

        The entities are the cell itself or its facets. Rows go component by component.
        """
        cells, entities = len(next(iter(coefficients.values()))), len(self._points)
        rows, columns = (self._tables[each].shape[2] for each in self._arguments)
        components = self._arguments[0].ufl_function_space().value_size
        matrices = np.zeros((cells, entities, components, rows * columns))
        for batch in slices(cells, _BATCH_POINTS // self._weights.size):
            nodal = {function: values[batch] for function, values in coefficients.items()}
            for ((_, test), (_, trial)), factor in self._integrand(nodal).items():
                product = factor @ self._tensor(test.derivative, trial.derivative)
                matrices[batch, :, test.component] += product.swapaxes(0, 1)
        return matrices.reshape(cells, entities, components * rows, columns)

    def _table(self, function: Any) -> Array:
        """The scalar basis and its slopes, (1 + derivatives, entities, basis, points)."""
        element = function.ufl_element().basix_element
        is_trace = _is_trace(function, self._cell)
        places = [self._rule] * len(self._points) if is_trace else self._points
        tables = [element.tabulate(1, np.array(points))[..., 0].mT for points in places]
        return np.ascontiguousarray(np.stack(tables, axis=1))

    def _tensor(self, of_test: int, of_trial: int) -> Array:
        """The reference tensor for these derivatives, (entities, points, rows * columns)."""
        if (of_test, of_trial) not in self._tensors:
            test, trial = (self._tables[each] for each in self._arguments)
            tensor = np.einsum("eq,eiq,ejq->eqij", self._weights, test[of_test], trial[of_trial])
            self._tensors[of_test, of_trial] = tensor.reshape(*self._weights.shape, -1)
        return self._tensors[of_test, of_trial]

    def _integrand(self, nodal: dict) -> _Factors:
        """The integrand's factors, in arrays (entities, cells, points)."""
        values: list[_Factors] = []
        for node, operands in self._steps:
            if operands:
                values.append(_combined(node, [values[step] for step in operands]))
            else:
                values.append(self._terminal(node, nodal))
        return values[-1]

    def _terminal(self, node: Any, nodal: dict) -> _Factors:
        """A number, or one component of the normal, of a function or of its gradient."""
        indices, derivative = [], 0
        if isinstance(node, classes.Indexed):
            node, indices = node.ufl_operands[0], [int(index) for index in node.ufl_operands[1]]
        if isinstance(node, classes.Grad):
            node, derivative = node.ufl_operands[0], 1 + indices.pop()
        if derivative and node in self._traces:
            raise _unsupported("the gradient of a trace")
        component = indices[0] if indices else 0
        if isinstance(node, classes.ScalarValue):
            return {(): float(node)}
        if isinstance(node, classes.FacetNormal):
            if len(self._points) == 1:
                raise _unsupported("a normal in a cell integral")
            return {(): self._normals[:, component, None, None]}
        if isinstance(node, classes.Argument):
            return {((node.number(), _Part(component, derivative)),): 1.0}
        if not isinstance(node, classes.Coefficient):
            raise _unsupported(f"a {type(node).__name__}")
        values = nodal[node][..., component]
        # A far origin would cost digits. Only nodal values can be shifted without changing slopes.
        if derivative and node.ufl_element().basix_element.interpolation_is_identity:
            values = values - values[:, :1]
        return {(): values @ self._tables[node][derivative]}


def _unsupported(what: str) -> NotImplementedError:
    return NotImplementedError(f"A TensorForm cannot hold {what}. Compile the form with FFCx.")


def _is_trace(function: Any, cell: ReferenceCell) -> bool:
    return function.ufl_element().cell_type == cell.facet_type


def _check_supported(form: ufl.Form, cell: ReferenceCell) -> None:
    """Refuse the measures and the functions that the reference tensors do not stand for."""
    if len(form.integrals()) != 1 or len(form.arguments()) != 2:
        raise _unsupported("anything but one integral with a test and a trial function")
    (integral,) = form.integrals()
    kind = integral.integral_type()
    if kind not in ("cell", "exterior_facet"):
        raise _unsupported(f"an integral of the type {kind}")
    if integral.subdomain_id() != "everywhere":
        raise _unsupported(f"an integral over the subdomain {integral.subdomain_id()}")
    if integral.metadata().keys() != {"quadrature_degree"}:
        raise _unsupported("a quadrature rule that is not given by its degree alone")
    if form.arguments()[1].ufl_shape:
        raise _unsupported("a trial function with several components")
    for function in (*form.arguments(), *form.coefficients()):
        element = function.ufl_element()
        is_blocked = element.block_size == element.reference_value_size
        if element.is_mixed or element.is_quadrature or not is_blocked or function.ufl_shape[1:]:
            raise _unsupported(f"{element}, which is not a scalar element or a vector of those")
        if element.cell_type != cell.cell_type and (
            kind == "cell" or not _is_trace(function, cell)
        ):
            raise _unsupported(f"a function on a {element.cell_type.name} in a {kind} integral")
        if _is_trace(function, cell) and isinstance(function, classes.Coefficient):
            raise _unsupported("a coefficient that is a trace")


def _steps(expression: Any) -> list[tuple[Any, list[int]]]:
    """The distinct nodes of a scalar expression, each after its operands and with their places."""
    steps: list[tuple[Any, list[int]]] = []

    @functools.cache
    def place(node: Any) -> int:
        operands = node.ufl_operands if isinstance(node, _OPERATORS) else ()
        steps.append((node, [place(each) for each in operands]))
        return len(steps) - 1

    place(expression)
    return steps


def _combined(node: Any, operands: list[_Factors]) -> _Factors:
    """The result of one of the `_OPERATORS`."""
    if isinstance(node, classes.Sum):
        terms = [term for operand in operands for term in operand.items()]
    elif isinstance(node, classes.Product):
        pairs = itertools.product(*(operand.items() for operand in operands))
        terms = [(tuple(sorted(a + b)), x * y) for (a, x), (b, y) in pairs]
    elif isinstance(node, classes.Division):
        terms = [(parts, values / operands[1][()]) for parts, values in operands[0].items()]
    else:
        terms = [((), np.sqrt(operands[0][()]))]
    factors: _Factors = {}
    for parts, values in terms:
        factors[parts] = factors[parts] + values if parts in factors else values
    return factors
