"""The judge's own L² norms, which share no code with the product's estimates."""

import basix
import numpy as np


class Samples:
    """The fields of a `Flow` at the points of a quadrature over its deformed mesh."""

    def __init__(self, flow, recipe):
        self._recipe, geometry = recipe, flow.mesh.geometry
        dim = flow.mesh.topology.dim
        cell = basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron
        self._rule, weights = basix.make_quadrature(cell, min(2 * recipe.degree + 2, 8))
        element = flow.mesh.ufl_domain().ufl_coordinate_element().basix_element
        basis = element.tabulate(1, self._rule)[..., 0]
        nodes = geometry.x[geometry.dofmaps[0]][..., :dim]
        self.points = (basis[0] @ nodes).reshape(-1, dim)
        jacobians = np.einsum("dqn,cnx->cqxd", basis[1:], nodes - nodes[:, :1])
        self.weights = (weights * np.abs(np.linalg.det(jacobians))).ravel()
        if recipe.has("axisymmetric"):
            self.weights *= self.points[:, 1]
        self.velocity, self.pressure, self.mixed = map(
            self.of, (flow.velocity, flow.pressure, flow.mixed)
        )

    def of(self, function):
        """A discontinuous Function on the same cells, as (points, components)."""
        space = function.function_space
        basis = space.element.basix_element.tabulate(0, self._rule)[0, ..., 0]
        nodal = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list]
        return (basis @ nodal).reshape(len(self.points), -1)

    def norm(self, values):
        """Points that lie outside another mesh have NaN, and are left out."""
        return float(np.sqrt(self.weights @ np.nan_to_num(values**2).sum(axis=1)))

    def without_mean(self, values):
        inside = np.isfinite(values[:, 0])
        return values - np.average(values[inside], axis=0, weights=self.weights[inside])

    def sizes(self):
        """What the fields' errors are relative to. The pressure of the fluid at rest is no part."""
        recipe, unit = self._recipe, self._recipe.unit
        place = self.points[:, :2] / unit("length") - recipe.frame.shift
        at_rest = recipe.ambient - recipe.gravity * place @ recipe.frame.turned(0, 1)
        pressure = self.pressure - unit("pressure") * at_rest[:, None]
        if recipe.gravity and not recipe.is_open:
            pressure = self.without_mean(pressure)
        stress = float(np.hypot(self.norm(pressure), self.norm(self.mixed)))
        return {"velocity": self.norm(self.velocity), "pressure": stress}

    def misses(self, velocity, pressure, same_level=True, may_lack=0.0):
        """The norms of the differences from other fields, which `may_lack` a share of the fluid."""
        is_lacking = ~np.isfinite(velocity.sum(axis=1) + pressure.ravel())
        if self.weights @ is_lacking > may_lack * self.weights.sum():
            return {"velocity": np.nan, "pressure": np.nan}
        difference = pressure.reshape(-1, 1) - self.pressure
        return {
            "velocity": self.norm(velocity - self.velocity),
            "pressure": self.norm(difference if same_level else self.without_mean(difference)),
        }
