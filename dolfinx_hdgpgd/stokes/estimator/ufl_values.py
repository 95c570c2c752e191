"""A user's field of X at any points, with NumPy.

DOLFINx compiles an expression for one fixed set of points, so it could not close in on a jump.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_hdgpgd.cells.simplex import in_space
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.domain import Domain

type ReferenceField = Callable[[Array, Array], Array]

# These have the same name in UFL and in NumPy.
_ALIKE = "Abs Sqrt Exp Cos Sin Tan Cosh Sinh Tanh Acos Asin Atan Atan2 Conj Real"
_OPERATIONS: dict[type, Callable[..., Any]] = {
    **{getattr(classes, name): getattr(np, name.lower()) for name in _ALIKE.split()},
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.float_power,
    classes.Ln: np.log,
    classes.Erf: special.erf,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Indexed: operator.getitem,
}
_TERMINALS = classes.ScalarValue, classes.Zero, classes.MultiIndex, fem.Constant, fem.Function


def reference_field(field: Any, domain: Domain) -> ReferenceField | None:
    """From positions, (n, dim), and the mesh's cells that hold them, to values (n, components).

    It is None for a field that is a polynomial in each cell by its very form, as a constant or a
    DOLFINx Function is, and for one with a derivative of a Function or a property of the cell.
    """
    if callable(field) and not isinstance(field, classes.Expr):
        field = field(ufl.SpatialCoordinate(domain.mesh))
    if isinstance(field, fem.Function):
        return None
    is_vector = isinstance(field, tuple | list | np.ndarray) and np.shape(field) != ()
    if isinstance(field, np.ndarray):
        field = field.tolist()
    whole = expand_derivatives(ufl.as_vector(list(field)) if is_vector else ufl.as_ufl(field))
    components = [expand_indices(whole[index]) for index in np.ndindex(whole.ufl_shape)]
    nodes = list(dict.fromkeys(n for each in components for n in unique_post_traversal(each)))
    varying = fem.Function, classes.SpatialCoordinate
    is_known = all(type(n) in _OPERATIONS or isinstance(n, (*_TERMINALS, *varying)) for n in nodes)
    if not is_known or not any(isinstance(node, varying) for node in nodes):
        return None
    return functools.partial(_evaluated, nodes, components)


def _evaluated(nodes: list[Any], components: list[Any], X: Array, cells: Array) -> Array:
    values: dict[Any, Any] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            if operation := _OPERATIONS.get(type(node)):
                values[node] = operation(*(values[each] for each in node.ufl_operands))
            else:
                values[node] = _terminal(node, X, cells)
    return np.column_stack([np.broadcast_to(values[each], len(X)) for each in components])


def _terminal(node: Any, X: Array, cells: Array) -> Any:
    if isinstance(node, classes.SpatialCoordinate):
        return X.T
    if isinstance(node, classes.MultiIndex):
        return tuple(map(int, node))
    if isinstance(node, fem.Constant):
        return node.value
    if isinstance(node, fem.Function):
        found = node.eval(in_space(X), cells.astype(np.int32))
        return found.reshape(len(X), -1).T.reshape(*node.ufl_shape, len(X))
    return float(node)
