"""The two flows in NGSolve, by condensed Taylor-Hood elements on curved cells.

Nothing here comes from our package. Forces are reactions, so they converge at twice the order.
"""

from collections.abc import Callable

import ngsolve as ng
import numpy as np
import peer_ngsolve_shapes as shapes
from peer_common import Array
from peer_ngsolve_shapes import Discretisation

type Solve = Callable[[Array], list[float]]

# Lets Cholesky factorise the saddle point without pivoting, and changes no digit that counts.
_PENALTY = 1e-9

CONVERGED = {
    "swimmer": Discretisation(7, near=0.3, far=0.7, grading=0.4),
    "channel": Discretisation(5, near=0.4, far=0.6, grading=0.5, ends=0.2),
}


def remeshing(example: str, choice: Discretisation) -> Solve:
    """The outputs at any point, on a mesh of that shape."""
    mesh_of = getattr(shapes, f"{example}_mesh")
    return lambda point: _FLOWS[example](mesh_of(point, choice), choice.order)(point)


def deforming(example: str, choice: Discretisation) -> Solve:
    """The same on one deformed mesh, whose spaces, pattern and ordering serve every shape."""
    mesh, fields = getattr(shapes, f"{example}_reference")(choice)
    deformation, modes = ng.GridFunction(ng.VectorH1(mesh, order=choice.order)), []
    for field in fields:
        deformation.Set(ng.CF(field), dual=True)
        modes.append(deformation.vec.FV().NumPy().copy())
    outputs = _FLOWS[example](mesh, choice.order)

    def solve(point: Array) -> list[float]:
        deformation.vec.FV().NumPy()[:] = getattr(shapes, f"{example}_factors")(point) @ modes
        mesh.SetDeformation(deformation)
        return outputs(point)

    return solve


def _swimmer(mesh: ng.Mesh, order: int) -> Solve:
    """The drag of the upstream and of the downstream sphere."""
    fixed = "inlet|upstream|downstream"
    space = _taylor_hood(mesh, order, [fixed, f"{fixed}|wall|axis"])
    (_, u, p), (_, v, q), r = *space.TnT(), ng.y
    complete = _solver(space, r, [u * v / r, -u * q, -v * p])
    tests = [_unit_velocity(space, name) for name in ("upstream", "downstream")]

    def outputs(point: Array) -> list[float]:
        reactions = complete(_unit_velocity(space, "inlet"))
        return [-2 * np.pi * ng.InnerProduct(reactions, each.vec) for each in tests]

    return outputs


def _channel(mesh: ng.Mesh, order: int) -> Solve:
    """The drag of the whole sphere and the pressure drop, from a quarter of the channel."""
    fixed, inlet = "inlet|wall|sphere", mesh.Boundaries("inlet")
    space = _taylor_hood(mesh, order, [fixed, f"{fixed}|plane_y", f"{fixed}|plane_z"])
    complete, normal = _solver(space, 1.0, []), ng.specialcf.normal(3)
    sphere, test = _unit_velocity(space, "sphere"), _unit_velocity(space, "inlet")
    beside = ng.BitArray([any(test.vec[v.nr] for v in e.vertices) for e in mesh.Elements(ng.BND)])
    wall = ng.ds("wall", definedonelements=beside, bonus_intorder=order)

    def outputs(point: Array) -> list[float]:
        narrow, flow = 0.5 + point[1], ng.GridFunction(space)
        profile = 32 / narrow * ((ng.y / (2 * narrow)) ** 2 - 0.25) * (ng.z**2 - 0.25)
        # Moments keep the flow rate exact, and the zero on the walls.
        flow.components[0].Set(profile, definedon=inlet, dual=True, bonus_intorder=4)
        reactions = complete(flow)
        # The outlet's mean pressure is exactly zero. The inlet's is a reaction, less the part of it
        # that the wall bears: the pressure's own trace is erratic along the inlet's edges.
        traction = ng.BoundaryFromVolumeCF(ng.grad(flow.components[0])) * normal
        traction -= flow.components[3] * normal[0]
        borne = ng.Integrate(traction * test.components[0] * wall, mesh)
        force = ng.InnerProduct(reactions, test.vec) - borne
        return [-4 * ng.InnerProduct(reactions, sphere.vec), force / (narrow / 2)]

    return outputs


_FLOWS = {"swimmer": _swimmer, "channel": _channel}


def _taylor_hood(mesh: ng.Mesh, order: int, fixed: list[str]) -> ng.FESpace:
    """Scalar spaces for each component, which assemble faster than `VectorH1`."""
    velocities = [ng.H1(mesh, order=order, dirichlet=boundaries) for boundaries in fixed]
    return ng.FESpace([*velocities, ng.H1(mesh, order=order - 1)])


def _solver(
    space: ng.FESpace, weight: ng.CoefficientFunction | float, extra: list[ng.CoefficientFunction]
) -> Callable[[ng.GridFunction], ng.BaseVector]:
    """What completes a flow from its boundary values, and returns the reactions."""
    (*velocity, p), (*tests, q) = space.TnT()
    terms = [-_PENALTY * weight * p * q, *extra]
    for i, (u, v) in enumerate(zip(velocity, tests, strict=True)):
        du, dv = ng.grad(u), ng.grad(v)
        terms += [weight * du * dv, -weight * du[i] * q, -weight * dv[i] * p]
    system = ng.BilinearForm(space, symmetric=True, symmetric_storage=True, condense=True)
    for term in terms:  # as one integrand, they take up to four times as long
        system += term * ng.dx
    inverse = None

    def complete(flow: ng.GridFunction) -> ng.BaseVector:
        nonlocal inverse
        matrix = system.Assemble().mat
        if inverse is None:
            inverse = matrix.Inverse(space.FreeDofs(coupling=True), inverse="sparsecholesky")
        else:
            inverse.Update()
        flow.vec.data -= inverse * (matrix * flow.vec).Evaluate()
        reactions = (matrix * flow.vec).Evaluate()
        flow.vec.data += (system.harmonic_extension * flow.vec).Evaluate()
        return reactions

    return complete


def _unit_velocity(space: ng.FESpace, boundary: str) -> ng.GridFunction:
    """In the hierarchical basis, a constant has only vertex values, and those come first."""
    flow, elements = ng.GridFunction(space), space.mesh.Boundaries(boundary).Elements()
    flow.vec.FV().NumPy()[[v.nr for element in elements for v in element.vertices]] = 1.0
    return flow
