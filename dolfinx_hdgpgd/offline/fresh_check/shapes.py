"""A problem stated afresh for one shape, on a new mesh from its script. All is collective."""

from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.cells.simplex import facet_nodes
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, largest
from dolfinx_hdgpgd.hdg.memory import MOST_DEGREE
from dolfinx_hdgpgd.mapping.mapping import Mapping
from dolfinx_hdgpgd.mesh.meshing import meshed
from dolfinx_hdgpgd.offline.discretisation import Discretisation, set_up_again
from dolfinx_hdgpgd.parametric.parameters import Parameter
from dolfinx_hdgpgd.stokes.conditions.material import is_material, material_tags

# Of the script's sizes. The first makes another mesh, and the others serve if its cells fold.
_SIZE_FACTORS = 0.85, 0.45, 0.25
_LEAST_DEGREE = {2: 3, 3: 2}
_STILL = 1e-10  # of the largest displacement


class FreshShapes:
    """Each shape is meshed as the script draws it, with no mapping, wherever the problem allows.

    A problem may be stated in terms of its reference shape, which the script's other shapes know
    nothing of. That shape is then meshed anew, and the mapping is made again on the new mesh.

    Args:
        own: The problem on its own mesh.

    Attributes:
        why_mapped: What needs the reference shape, if anything does.
    """

    def __init__(self, own: Discretisation) -> None:
        domain, self._box = own.layout.domain, own.layout.box
        if domain.source is None or not domain.source.has_geometry:
            raise HDGPGDError(
                f"fresh=True meshes each shape anew, but {domain.source or 'a DOLFINx mesh'} has "
                "no geometry. Give read_mesh the script, the function or the CAD file, or see "
                "model.report.mesh_errors for an estimate."
            )
        self._comm, self._source, self._dim = domain.comm, domain.source, domain.dim
        self._mapping = own.mapping
        # A higher degree gains digits at far less cost than smaller cells do.
        degree = min(
            max(own.statement.degree + 1, _LEAST_DEGREE[domain.dim]), MOST_DEGREE[self._dim]
        )
        self._statement = replace(own.statement, degree=degree)
        moves = bool(own.layout.deformation.displacement_factors)
        self.why_mapped = _need_of_reference(own) if moves else None
        is_scripted = moves and not self.why_mapped
        self._constants = [
            x for x in self._box.names if is_scripted and x in self._source.constants
        ]

    def first(self, point: Array) -> Discretisation:
        """The problem on a first mesh. It holds at `point`, and perhaps at no other."""
        for factor in _SIZE_FACTORS:
            try:
                return self._on_new_mesh(point, factor)
            except HDGPGDError as error:
                failure = error
        raise HDGPGDError(
            f"On a fresh mesh for {self._box.describe(point)}, the problem fails with "
            f'"{failure}" For fresh=True the script must mesh every shape, and fields must be '
            "numbers, functions of X or Physical, and not DOLFINx Functions."
        ) from failure

    def _on_new_mesh(self, point: Array, factor: float) -> Discretisation:
        source, values = self._source, self._box.values(point)
        overrides = {**source.overrides, **{name: values[name] for name in self._constants}}
        size_factor = factor * source.size_factor
        mesh = meshed(
            self._comm, replace(source, overrides=overrides, size_factor=size_factor, sizes=None)
        )
        # With no mapping, the data need not suit this mesh at any other parameter values.
        mapping = self._mapping if self.why_mapped else Mapping(map(_around, self._box, point))
        return set_up_again(self._statement, mesh, mapping)


def _need_of_reference(own: Discretisation) -> str | None:
    layout, statement, box = own.layout, own.statement, own.layout.box
    if own.mapping.wall_error is None:
        return "the script does not know the mapping"
    if layout.domain.source and layout.domain.source.boundaries:
        return f"functions locate {list(layout.domain.source.boundaries)} on it"
    if is_material(statement.source, box):
        return "the source is a function of X"
    for tag in material_tags(layout.domain, statement.boundaries, box):
        if _moves(own, tag):
            return f"the data on {layout.domain.label(tag)} move with it"
    return None


def _moves(own: Discretisation, tag: int) -> bool:
    layout, (cells, sides) = own.layout, np.nonzero(own.layout.tags == tag)
    modes = np.abs(layout.deformation.nodes[1:, layout.order])
    on_facets = modes[
        :, cells[:, None], facet_nodes(layout.cell.dim, layout.deformation.order)[sides]
    ]
    here, anywhere = largest(layout.comm, [each.max(initial=0) for each in (on_facets, modes)])
    return bool(here > _STILL * anywhere)


def _around(parameter: Parameter, value: float) -> Parameter:
    """A part of the range that holds `value`, and is too short for anything to change in it."""
    step = max(1e-10 * abs(value), 1e-20 * (parameter.upper - parameter.lower))
    lower, upper = max(value - step, parameter.lower), min(value + step, parameter.upper)
    return replace(parameter, lower=lower, upper=upper)
