"""Users' fields on the reference mesh, and sums of them with parametric factors."""

import contextlib
import inspect
import itertools
import numbers
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_hdgpgd.core.errors import HDGPGDError, warn
from dolfinx_hdgpgd.core.parallel import Array, collective, on_root
from dolfinx_hdgpgd.mapping.jit import compiler_options
from dolfinx_hdgpgd.mapping.motions import NormalOffset
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.parametric.coefficient import (
    Coefficient,
    component_coefficients,
    parameter_arguments,
    product,
)
from dolfinx_hdgpgd.parametric.parameters import Box, declared_name

_FORMS = (
    "Give a coefficient or a tuple of them, a function of X that returns UFL, a DOLFINx Function, "
    "or a list of (field, factor) pairs."
)


def separated_pairs(data: Any, box: Box, what: str) -> list[tuple[Any, Coefficient]]:
    """Separated data in any of its forms, as (field, factor) pairs."""
    if isinstance(data, list) and not (
        data and all(_is_component(c) or _is_coefficient(c, box) for c in data)
    ):
        for pair in data:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise HDGPGDError(f"{what}: {pair!r} is not a (field, factor) pair. {_FORMS}")
    else:
        data = _as_pairs(data, box, what)
    for field, _ in data:
        _refuse_function_of_parameters(field, box, what)
        _warn_of_two_readings(field, box, what)
    return [
        (part, Coefficient.of(product(share, factor), box, what))
        for field, factor in data
        for part, share in _as_pairs(field, box, what)
    ]


def field_values(
    field: Any,
    domain: Domain,
    shape: tuple[int, ...],
    points: Array,
    cells: Array,
    what: str,
    jit_options: dict[str, Any] | None = None,
) -> Array:
    """A field at `points` of the reference cell, as (cells, points, *shape). Collective.

    The values are not checked to be finite, as the caller may need only some of them.
    """
    with collective(domain.comm):
        expression = _expression(field, domain, shape, what)
    if isinstance(expression, np.ndarray):
        return np.broadcast_to(expression, (len(cells), len(points), *shape))

    def compile_here() -> fem.Expression:
        options = compiler_options(jit_options)
        try:
            return fem.Expression(expression, points, comm=MPI.COMM_SELF, jit_options=options)
        except Exception as error:
            raise HDGPGDError(f"{what}: the field cannot be compiled: {error!r}.") from error

    if domain.comm.size > 1:  # rank 0 fills the cache for the others
        on_root(domain.comm, lambda: compile_here() is None)
    with collective(domain.comm):
        values = compile_here().eval(domain.mesh, np.asarray(cells, np.int32))
    return values.reshape(len(cells), len(points), *shape)


def _as_pairs(data: Any, box: Box, what: str) -> list[tuple[Any, Any]]:
    """One field as pairs, in which each coefficient has become the factor of a unit field."""
    if isinstance(data, NormalOffset) and _is_coefficient(data.profile, box):
        return [(NormalOffset(1.0), data.profile)]
    components = list(data) if isinstance(data, tuple | list) else []
    if _is_coefficient(data, box):
        if not (length := _vector_length(data, box, what)):
            return [(1.0, data)]
        components = component_coefficients(data, box, length, what)
    varies = [isinstance(each, Coefficient) or _is_coefficient(each, box) for each in components]
    if not any(varies):
        return [(data, 1.0)]
    units = map(tuple, np.eye(len(components)).tolist())
    pairs = list(itertools.compress(zip(units, components, strict=True), varies))
    rest = tuple(0 if flag else each for each, flag in zip(components, varies, strict=True))
    return (
        pairs if all(isinstance(c, numbers.Real) and not c for c in rest) else [*pairs, (rest, 1.0)]
    )


def _is_coefficient(value: Any, box: Box) -> bool:
    """Whether it is a parameter's name, or a function that opens with one or with `**values`."""
    if (first := _first_argument(value)) is None:
        return isinstance(value, str)
    is_parameter = declared_name(first.name, box.names) in box.names
    return first.kind == first.VAR_KEYWORD or (is_parameter and first.name not in ("x", "X"))


def _first_argument(value: Any) -> inspect.Parameter | None:
    arguments = inspect.signature(value).parameters if inspect.isfunction(value) else {}
    return next(iter(arguments.values()), None)


def _warn_of_two_readings(field: Any, box: Box, what: str) -> None:
    """A function of x is one of the position, though it may be meant for a parameter x."""
    if (first := _first_argument(field)) is None or first.name not in box.names:
        return
    try:
        np.asarray(field(box.centre[box.names.index(first.name)]), float)
    except Exception:  # it needs a position
        return
    warn(
        f"{what}: the function's argument {first.name!r} is taken as the position, and not as the "
        "parameter of that name. Give the parameter another name."
    )


def _vector_length(value: Any, box: Box, what: str) -> int:
    """The number of components that a function of the parameters returns, or 0 for a scalar."""
    if not callable(value):
        return 0
    arguments = parameter_arguments(value, box, what)
    with contextlib.suppress(Exception):  # as a factor, it will fail with a message
        return len(value(**{name: box.centre[axis] for name, axis in arguments.items()}))
    return 0


def _refuse_function_of_parameters(field: Any, box: Box, what: str) -> None:
    """It would be called with the position, and might well return something."""
    if _is_coefficient(field, box):
        raise HDGPGDError(
            f"{what}: the first of a (field, factor) pair is a function of the position X, and not "
            "of the parameters. Put what depends on those in the factor."
        )


def _is_component(value: Any) -> bool:
    return isinstance(value, numbers.Real | ufl.core.expr.Expr)


def _expression(field: Any, domain: Domain, shape: tuple[int, ...], what: str) -> Any:
    """A field as UFL, or as an array if it is constant."""
    if callable(field) and not isinstance(field, ufl.core.expr.Expr):
        try:
            field = field(ufl.SpatialCoordinate(domain.mesh))
        except Exception as error:
            raise HDGPGDError(
                f"{what}: the field fails with {error!r}. It takes the reference position X "
                "alone, in UFL: use ufl.sqrt, ufl.conditional and the like, and put what depends "
                "on parameters in the factor of a list of (field, factor) pairs."
            ) from error
    if isinstance(field, np.ndarray):
        field = field.tolist()
    is_vector = isinstance(field, tuple | list)
    components = list(field) if is_vector else [field]
    if not all(map(_is_component, components)):
        raise HDGPGDError(f"{what}: {field!r} is not a field. {_FORMS}")
    if is_vector and any(getattr(each, "ufl_shape", ()) for each in components):
        raise HDGPGDError(f"{what}: the components of a vector must be scalars. {_FORMS}")
    if all(isinstance(each, numbers.Real) for each in components):
        if is_vector or field != 0:  # a plain zero stands for the zero vector too
            _check_shape(np.shape(field), shape, what)
        return np.asarray(field, float)
    expression = ufl.as_vector(components) if is_vector else field
    _check_shape(expression.ufl_shape, shape, what)
    meshes = ufl.domain.extract_domains(expression)
    if any(each != domain.mesh.ufl_domain() for each in meshes):
        raise HDGPGDError(
            f"{what}: the field lives on another mesh. Interpolate it onto this one, or if it "
            "comes from Mapping.from_boundaries, call that with this mesh."
        )
    if not meshes:  # UFL without a mesh, such as ufl.as_vector([1, 0])
        return np.reshape([expression((0.0,), index) for index in np.ndindex(shape)], shape) * 1.0
    return expression


def _check_shape(found: tuple[int, ...], wanted: tuple[int, ...], what: str) -> None:
    if found != wanted:
        names = [f"of shape {each}" if each else "a scalar" for each in (wanted, found)]
        raise HDGPGDError(f"{what}: the field must be {names[0]}, but it is {names[1]}.")
