"""The parametrised Stokes problem."""

import copy
import itertools
from collections import abc
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.errors import (
    ConvergenceWarning,
    HDGPGDError,
    positive_number,
    true_or_false,
    warn,
    whole_number,
)
from dolfinx_hdgpgd.core.parallel import Array, one_blas_thread, require_same
from dolfinx_hdgpgd.hdg.memory import MOST_DEGREE, MOST_PARAMETERS
from dolfinx_hdgpgd.mapping.mapping import Mapping, checked_domain
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.model.bodies import component_weights, solution_weights
from dolfinx_hdgpgd.offline.affine import AffineSystem
from dolfinx_hdgpgd.offline.checking import Candidate, Check, check_model
from dolfinx_hdgpgd.offline.compatibility.recognition import Recogniser
from dolfinx_hdgpgd.offline.discretisation import Discretisation, set_up
from dolfinx_hdgpgd.offline.flow import Flow
from dolfinx_hdgpgd.offline.fresh_check.references import FreshCheck
from dolfinx_hdgpgd.offline.fresh_check.shapes import FreshShapes
from dolfinx_hdgpgd.offline.refinement import MOST_UNKNOWNS, Refinement
from dolfinx_hdgpgd.offline.to_model import exact_enclosures
from dolfinx_hdgpgd.online import Model
from dolfinx_hdgpgd.parametric.coefficient import CoefficientLike
from dolfinx_hdgpgd.parametric.parameters import Parameter
from dolfinx_hdgpgd.parametric.space import ParametricSpace
from dolfinx_hdgpgd.pgd.error_measure import Tolerances, checked_tolerances
from dolfinx_hdgpgd.stokes.conditions.assignment import checked_conditions
from dolfinx_hdgpgd.stokes.conditions.standard import Condition
from dolfinx_hdgpgd.stokes.operator.exact import ExactSolution, relative_errors
from dolfinx_hdgpgd.stokes.outputs.standard import Output, checked_outputs
from dolfinx_hdgpgd.stokes.statement import Statement

TOL, OUTPUT_TOL = 1e-3, 1e-5  # the defaults of `solve_pgd`


class StokesProblem:
    """-ν Δu + σ u + ∇p = s and div u = 0, on every shape of a mapping, discretised by HDG.

    Under MPI, every rank makes the same calls. Where no boundary is a `Traction` or a `Pressure`,
    the pressure has zero mean over the reference mesh. A coefficient is a number, a parameter's
    name, or a function whose arguments are parameter names.

    Args:
        mesh: The reference mesh.
        mapping: How it deforms. With none, the problem has one shape and no parameters.
        boundaries: The condition of every boundary, by name or tag, or by a tuple of those:
            `NoSlip`, `Velocity`, `Traction`, `Pressure`, `Slip`, `Axis`, `Periodic` or `FreeBody`.
        outputs: The scalars to compute, by a name of your choice: `Force`, `Torque`, `FlowRate`,
            `MeanPressure`, `PressureDrop`, `WallShear`, `Dissipation`, `BodyVelocity`, `BodySpin`.
        degree: The polynomial degree k of all variables.
        viscosity: The coefficient ν.
        resistance: Brinkman's coefficient σ, or a dict of them by region. It is ν / permeability
            in a porous medium, and 12 ν / depth² in a shallow channel.
        source: The force s per unit of deformed volume, as separated data.
        axisymmetric: Whether x is an axis of revolution, and y ≥ 0 the radius.
        tau: The τ of the stabilisation τ ν / ℓ, where ℓ is twice the mesh's volume over its area,
            and less in cells that are far smaller than the typical one.
        petsc_options: For the global system, on top of MUMPS's LDLᵀ or, in large 3D problems, an
            iterative solver, which `{"pc_type": "mg"}` asks for.
        jit_options: For compiling the data and displacements that are written in UFL.

    Raises:
        HDGPGDError: If a boundary has no condition or two, the mapping folds a cell, the conditions
            admit no flow or many, or the problem cannot fit in memory.

    Warns:
        UserWarning: If the facets of a located boundary miss its extent, or if the border of a
            porous region or a measured section cannot be kept from drifting with the mesh.

    Examples:
        >>> ring = hp.StokesProblem(
        ...     mesh,
        ...     boundaries={"inner": hp.Velocity(lambda X: (-X[1], X[0])), "outer": hp.NoSlip()},
        ...     outputs={"torque": hp.Torque("inner")},
        ... )
        >>> round(ring.solve().output("torque") / (4 * np.pi * 25 / 24), 3)
        -1.0
    """

    @one_blas_thread()
    def __init__(
        self,
        mesh: Domain,
        mapping: Mapping | None = None,
        *,
        boundaries: abc.Mapping[Any, Condition],
        outputs: abc.Mapping[str, Output] | None = None,
        degree: int = 3,
        viscosity: CoefficientLike = 1.0,
        resistance: CoefficientLike | abc.Mapping[Any, CoefficientLike] | None = None,
        source: Any = None,
        axisymmetric: bool = False,
        tau: float = 10.0,
        petsc_options: abc.Mapping[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        mapping = Mapping() if mapping is None else mapping
        _check_arguments(checked_domain(mesh), mapping, axisymmetric, tau)
        statement = Statement(
            degree=whole_number("The degree", degree, most=MOST_DEGREE[mesh.dim]),
            tau=positive_number("tau", tau),
            boundaries=checked_conditions(boundaries),
            outputs=checked_outputs(outputs),
            viscosity=viscosity,
            resistance=resistance,
            source=source,
            axisymmetric=bool(axisymmetric),
            petsc_options=petsc_options,
            jit_options=jit_options,
        )
        self._adopt(set_up(statement, mesh, mapping))

    def _adopt(self, discretisation: Discretisation) -> None:
        layout, self._discretisation = discretisation.layout, discretisation
        self._mesh, self._box, self._stokes = layout.domain, layout.box, discretisation.stokes
        self._operator, self._recogniser = self._stokes.operator, Recogniser(discretisation)
        # What `plot.mesh` reads.
        self.deformation, self.axisymmetric = layout.deformation, layout.cell.axisymmetric
        self.periods, self.periodic_tags = discretisation.tiling
        for note in discretisation.notes:
            warn(note)

    @property
    def mesh(self) -> Domain:
        """The reference mesh."""
        return self._mesh

    @property
    def mapping(self) -> Mapping:
        """How the mesh deforms."""
        return self._discretisation.mapping

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters, with their ranges."""
        return self._box.parameters

    @property
    def unknowns(self) -> int:
        """The size of the global system."""
        return self._discretisation.unknowns

    def __repr__(self) -> str:
        return (
            f"<StokesProblem of degree {self._operator.cell.degree} in {self._box.names}, "
            f"{self.unknowns} global unknowns>"
        )

    @one_blas_thread()
    def solve(self, /, **parameters: float) -> Flow:
        """The full-order flow on one shape.

        Raises:
            HDGPGDError: If a parameter is missing, unknown or out of its range.

        Examples:
            >>> list(problem.solve(radius=2).outputs)
            ['torque']
        """
        point = self._stokes.layout.point(parameters)
        solved = self._stokes.solve(point)
        states, values = solved.states, solved.outputs
        groups = np.array(self._stokes.quantities.groups, object)

        def superposed(weights: Array, at_rates: abc.Callable | None = None) -> Flow:
            components = {
                name: values[groups == name] for name in self._discretisation.statement.outputs
            }
            outputs = {
                n: float(c @ component_weights(len(c), weights)) for n, c in components.items()
            }
            return Flow(self._operator, point, weights @ states, outputs, at_rates)

        def at_rates(rates: dict[str, float]) -> Flow:
            return superposed(self._solution_weights(point, rates))

        return superposed(np.eye(len(states))[0], at_rates)

    def affine(self) -> AffineSystem:
        """The paper's system, as UFL forms and PETSc block matrices for each affine term.

        It is for a solver or a reduction of your own. `solve` and `solve_pgd` do not need it, and
        are far quicker, since they condense the cells. Collective.

        Raises:
            HDGPGDError: If the problem has what the paper lacks: periodic sides, free bodies, a
                resistance, or a slip wall other than a plane that does not turn.

        Examples:
            >>> system = problem.affine()
            >>> system.coefficients(radius=3).tolist()
            [1.0, 2.0, 4.0]
        """
        return AffineSystem(self._discretisation)

    @one_blas_thread()
    def evaluate(self, model: Model, /, **parameters: float) -> Flow:
        """The flow on one shape according to `model`, which may have been loaded from a file.

        The model may be of another mesh of the same shapes. The flow is then on the model's mesh.

        Raises:
            HDGPGDError: If the model is of other shapes, or of another degree, conditions or data.

        Examples:
            >>> flow = problem.evaluate(model, radius=2)
            >>> flow.output("torque") == model.output("torque", radius=2)
            True
        """
        point = self._stokes.layout.point(parameters)
        state = self._recogniser.state(model, point)
        if model.data.bodies and (rates := model.data.bodies.given_rates):
            self._solution_weights(point, rates)  # an older file may not know every enclosure
        outputs = {name: model.output(name, **parameters) for name in model.outputs}

        def at_rates(rates: dict[str, float]) -> Flow:
            return self.evaluate(model.at_rates(**rates), **parameters)

        operator = self._recogniser.discretisation_of(model).stokes.operator
        self._mesh.has_stand_in |= operator.layout.domain is not self._mesh
        return Flow(operator, point, state, outputs, at_rates)

    @one_blas_thread()
    def check(
        self,
        model: Model,
        points: int | abc.Iterable[Any] = 8,
        seed: int = 0,
        *,
        fresh: bool = False,
    ) -> Check:
        """The errors of `model`, by full-order solves on its own mesh or on fresh ones.

        Args:
            model: A model of this problem, on any mesh of its shapes.
            points: The parameter values of each solve, or how many to make. Up to half are then
                corners of the box, and the rest are random.
            seed: For that choice.
            fresh: Whether to compare with the true flow, so that the errors of the mesh and of
                the mapping count too. Each shape is then meshed anew from the script, solved at
                a higher degree, and refined until its own error is small beside the model's.

        Raises:
            HDGPGDError: If the model is of another problem, or has outputs that this one lacks.
                With `fresh`, also if the mesh has no script, or data live on this mesh alone.

        Warns:
            ConvergenceWarning: If the solutions on fresh meshes are too poor to judge the model.
            UserWarning: If the model has a fault of the earlier release that made it.

        Examples:
            >>> problem.check(model, points=2).output_errors["torque"] < 1e-5
            True
        """
        true_or_false("fresh", fresh)
        if isinstance(points, abc.Iterable):
            listed = [points] if isinstance(points, abc.Mapping) else list(points)
            if not all(isinstance(values, abc.Mapping) for values in listed):
                raise HDGPGDError("points must be a count, or a list of dicts of parameter values.")
            chosen = np.array([self._stokes.layout.point(values) for values in listed])
            whole_number("The number of points", len(chosen))
        else:
            count = whole_number("The number of points", points)
            chosen = self._stokes.spacing.random(count, whole_number("The seed", seed, least=0))
        require_same(self._mesh.comm, "points", chosen)
        if fresh:
            candidate = Candidate(self._recogniser, model)
            shapes = FreshShapes(self._discretisation)
            return FreshCheck(candidate, shapes, Tolerances(TOL, OUTPUT_TOL)).run(chosen)
        for fault in self._recogniser.faults_of(model, chosen):
            warn(fault)
        return check_model(self._recogniser, model, chosen)

    @one_blas_thread()
    def errors(
        self,
        velocity: abc.Callable,
        pressure: abc.Callable | None = None,
        gradient: abc.Callable | None = None,
        *,
        model: Model | None = None,
        points: int = 8,
    ) -> dict[str, float]:
        """Relative errors in L²(Ω × I), over all shapes, against an exact solution.

        Args:
            velocity: The exact u, as a NumPy function of `x`, (dim, n), and of any parameters.
            pressure: The exact p, of the same arguments. In enclosed fluid its level is ignored.
            gradient: The exact ∂u_i/∂x_j, (dim, dim, n), with the same arguments.
            model: The model to judge. By default, the full-order solution is.
            points: The number of Gauss points for each parameter.

        Returns:
            The errors of "velocity" and "trace", and of "pressure" and "mixed" if those were
            given. The error of a variable whose exact value is zero is absolute.

        Examples:
            >>> def couette(x, radius):
            ...     rate = (25 / (x[0] ** 2 + x[1] ** 2) - 1) / (25 / radius**2 - 1)
            ...     return [-rate * x[1], rate * x[0]]
            >>> problem.errors(couette, model=model)["velocity"] < 1e-2
            True
        """
        judged = (
            self._discretisation if model is None else self._recogniser.discretisation_of(model)
        )
        exact = ExactSolution(judged.stokes.operator, velocity, pressure, gradient)
        degree, squares = whole_number("The number of points", points) - 1, np.zeros(2)
        spaces = [ParametricSpace(np.array([p.lower, p.upper]), degree) for p in self._box]
        for pairs in itertools.product(*(zip(s.nodes, s.weights, strict=True) for s in spaces)):
            point, weights = np.reshape(pairs, (-1, 2)).T
            if model is None:
                state = self._stokes.solve(point).states[0]
            else:
                state = self._recogniser.state(model, point)
            squares = squares + weights.prod() * exact.squares(state, point)
        return relative_errors(exact.names, squares)

    @one_blas_thread()
    def refined(
        self,
        *,
        tol: float | None = None,
        output_tol: float | None = None,
        pointwise: bool = False,
        max_unknowns: int | None = None,
        progress: bool = True,
    ) -> "StokesProblem":
        """This problem on a mesh whose own error meets the tolerances on all shapes.

        A script is meshed again, finer or coarser, and a saved mesh is subdivided. If that stops
        short, there is a `ConvergenceWarning`, and the best mesh is used. Collective.

        Args:
            tol: On the relative L² errors of the velocity and the pressure. If neither tolerance is
                given, it is 1e-3 and `output_tol` is 1e-5.
            output_tol: On the error of each output against its largest magnitude.
            pointwise: Whether an output's error is against its own value at each shape.
            max_unknowns: The limit on `unknowns`: by default 1,000,000 in 2D and 400,000 in 3D.
            progress: Whether rank 0 shows each mesh that is tried.

        Raises:
            HDGPGDError: If an argument is not valid, or if the mapping or the data live on this
                mesh alone, as DOLFINx Functions do.

        Examples:
            >>> better = problem.refined(output_tol=1e-4, progress=False)
            >>> better.parameters == problem.parameters
            True
        """
        if tol is None and output_tol is None:
            tol, output_tol = TOL, OUTPUT_TOL
        has_outputs = bool(self._stokes.quantities.names)
        tolerances = checked_tolerances(tol, output_tol, pointwise, has_outputs)
        if not tolerances.finest:
            raise HDGPGDError("This problem has no outputs. Give it some, or refine it to a tol.")
        most = MOST_UNKNOWNS[self._mesh.dim] if max_unknowns is None else max_unknowns
        refinement = Refinement(tolerances, whole_number("max_unknowns", most), progress)
        best, problem = refinement.run(self._discretisation), copy.copy(self)
        for message in refinement.shortfalls:
            warn(message, ConvergenceWarning)
        problem._adopt(best)
        return problem

    def _solution_weights(self, point: Array, rates: abc.Mapping[str, float]) -> Array:
        """The weight of each solution at `rates`, which must keep enclosed fluid's volume."""
        flows = self._discretisation.flows
        names = [self._box.names[each.axis] for each in flows.rates]
        weights = solution_weights(self._box, names, flows.fixed_parameters, rates)
        if enclosures := exact_enclosures(flows):
            enclosures.refuse_change(self._box, point[None], weights[1:])
        return weights


def discretisation_of(problem: StokesProblem) -> Discretisation:
    """What the offline run works on."""
    return problem._discretisation


def _check_arguments(mesh: Domain, mapping: Any, axisymmetric: Any, tau: Any) -> None:
    if not isinstance(mapping, Mapping):
        raise HDGPGDError(f"The mapping must be a Mapping, not {type(mapping).__name__}.")
    whole_number("The number of parameters", len(mapping.parameters), 0, MOST_PARAMETERS)
    if isinstance(tau, str) or callable(tau):
        raise HDGPGDError(
            f"tau is {tau!r}, but it belongs to the method and cannot depend on the parameters. "
            "Give a finite number above zero."
        )
    true_or_false("axisymmetric", axisymmetric)
    if axisymmetric and mesh.dim == 3:
        raise HDGPGDError("axisymmetric=True needs a 2D mesh of the meridian plane, not a 3D one.")
