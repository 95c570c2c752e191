"""Errors against an exact solution."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, collective, total
from dolfinx_hdgpgd.hdg.data import PhysicalField
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Patch
from dolfinx_hdgpgd.stokes.operator.assembly import StokesOperator
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL


class ExactSolution:
    """Compares state vectors with functions of `x` and the parameters, as taken by `Physical`.

    Attributes:
        names: The variables that the given functions determine.
    """

    def __init__(
        self,
        operator: StokesOperator,
        velocity: Callable,
        pressure: Callable | None,
        gradient: Callable | None,
    ) -> None:
        self._operator, layout, dim = operator, operator.layout, operator.cell.dim
        given: dict[str, Any] = {"velocity": velocity, "pressure": pressure, "gradient": gradient}
        shapes = {"velocity": (dim,), "pressure": (), "gradient": (dim, dim)}
        self._fields = {
            name: PhysicalField(function, layout.box, shapes[name], f"The exact {name}")
            for name, function in given.items()
            if function is not None or name == "velocity"
        }
        self.names = [name.replace("gradient", "mixed") for name in self._fields] + ["trace"]
        self._cells, self._facets = layout.cells(), layout.facets(np.ones(layout.tags.shape, bool))

    def squares(self, state: Array, point: Array) -> Array:
        """The squared L² norms of the error and of the exact solution, (names, 2). Collective."""
        cell, comm = self._operator.cell, self._operator.comm
        with collective(comm):
            exact, weights = self._exact(point)
            if not all(np.isfinite(each).all() for each in exact.values()):
                raise HDGPGDError("The exact solution is not finite everywhere in the fluid.")
        table = cell.values(self._cells.rule.points[0])
        found = cell.named(cell.by_cell(self._operator.with_true_stress(state, point)))
        found = {name: table @ found[name].mT for name in self.names[:-1]}
        trace = cell.by_facet(cell.by_cell(state)).reshape(-1, cell.dim, cell.facet_basis)
        found["trace"] = cell.trace_values(self._facets.rule.on_facet[0]) @ trace.mT
        if "pressure" in exact:  # in enclosed fluid, it is shifted into the discrete one's gauge
            regions, pressure = self._operator.regions, exact["pressure"]
            levels = regions.gauges((pressure[..., 0] * self._cells.rule.weights) @ table)
            exact["pressure"] = pressure - (regions.membership @ levels)[:, None, None]
        squares = [
            [(weights[name] * each**2).sum() for each in (found[name] - exact[name], exact[name])]
            for name in self.names
        ]
        return total(comm, np.array(squares)) * cell.revolution

    def _exact(self, point: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """The exact variables and the quadrature weights, each (entities, points, components)."""
        operator, points = self._operator, point[None]
        cells = operator.layout.mapped(self._cells.sites, points)
        facets = operator.layout.mapped(self._facets.sites, points)
        values = {name: field(cells.x, points) for name, field in self._fields.items()}
        if "gradient" in values:
            strains = [values.pop("gradient")]
            if operator.cell.axisymmetric:
                strains.append((values["velocity"] / cells.x)[..., RADIAL:])
            viscosity = operator.viscosity * operator.ratio(points)
            values["mixed"] = -viscosity * np.concatenate(strains, axis=-1)
        exact = {name: self._cells.by_entity(each[0]) for name, each in values.items()}
        weights = dict.fromkeys(exact, _weights(self._cells, cells))
        exact["trace"] = self._facets.by_entity(self._fields["velocity"](facets.x, points)[0])
        weights["trace"] = _weights(self._facets, facets)
        return exact, weights


def relative_errors(names: list[str], squares: Array) -> dict[str, float]:
    """Errors by name from sums of `ExactSolution.squares`. That of a zero variable is absolute."""
    errors = np.sqrt(squares[:, 0] / np.where(squares[:, 1] > 0, squares[:, 1], 1.0))
    return dict(zip(names, errors.tolist(), strict=True))


def _weights(patch: Patch, placed: MappedPoints) -> Array:
    return patch.by_entity(placed.measure[0]) * patch.rule.weights[:, None]
