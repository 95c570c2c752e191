"""The account of an offline run."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field

from dolfinx_hdgpgd.core import body_names

# The field's name for each method, by the name that the first releases gave it.
METHOD_NAMES = {"accelerated": "reduced_basis", "greedy": "progressive"}
# What a model with free bodies computes besides a user's outputs, and reports the errors of.
_MEANINGS = {
    body_names.MOTION: "the velocities and spins of the free bodies",
    body_names.RESISTANCE: "the forces and torques on the free bodies for each unit motion",
    body_names.POWER: "the power that deforming the bodies takes",
    body_names.SWELLING: "the rate at which the bodies change their volume",
}


def meaning(name: str) -> str:
    """What to write after the name of an error: nothing for a field or a user's own output."""
    return f" ({_MEANINGS[name]})" if name in _MEANINGS else ""


def listed_errors(*errors: Mapping[str, float]) -> str:
    """Each of these errors after its name, on one line."""
    pairs = (pair for each in errors for pair in each.items())
    return ", ".join(f"{name}{meaning(name)} {error:.1e}" for name, error in pairs)


def field_key(name: str, outputs: Container[str]) -> str:
    """The key of a field in `Report.mesh_errors`, where an output may have taken its name."""
    return field_key(f"{name} field", outputs) if name in outputs else name


@dataclass(frozen=True)
class Report:
    """How a model was built, and how far it can be trusted.

    Errors are estimates of the worst relative error over the parameter box, against the
    full-order solution on the same mesh. `mesh_errors` are those of that solution itself, so the
    error that a user gets is at most about the sum of the two.

    Attributes:
        method: The name that `solve_pgd` was given, or "greedy" for a `Greedy`.
        converged: Whether every error is within its tolerance.
        reason: Why the run ended.
        tol: The tolerance asked for the fields.
        output_tol: The tolerance asked for the outputs.
        field_errors: The errors of "velocity" and "pressure".
        output_errors: The error of each output. With free bodies it also has "motion of the bodies"
            (their velocities and spins) and "resistance matrix" (the forces and torques for each
            unit motion). Deforming ones add "power of a stroke" and "swelling of the bodies" (the
            rate at which their volume changes).
        modes: The number of spatial modes in the model.
        factorisations: The number of numeric factorisations of the global system.
        back_solves: The number of right-hand sides solved with them.
        seconds: The wall time of the run.
        amplitudes: For "velocity", "pressure", "mixed" (L) and "trace" (û), the size of each mode.
        history: Columns with an entry for each step of the run: "factorisations", "modes",
            "seconds", "field_error" and "output_error". An error is NaN where none was measured.
        pointwise: Whether an output's error is relative to its own value at each shape. If not,
            it is relative to the output's largest magnitude over all shapes.
        output_floors: For each output, the least that its error is relative to: its largest
            magnitude or, if `pointwise`, a small part of that. With a hydrostatic pressure, it is
            that of the flow's part or that of the whole output, whichever is smaller.
        field_floor: The least that a field's error is relative to on any shape, as a share of the
            field's largest size. It matters where a parameter switches the flow off.
        notes: Cautions from the run, of one line each.
        mesh_errors: The error of the mesh in "velocity", "pressure" and each output, in the same
            measure. It is infinite for an output that has no limit under refinement. If an output
            is called "pressure", the field is "pressure field". Empty if not estimated.
        mesh_error_shapes: The parameter values at which each of those is worst.
        zero_outputs: The outputs that may be zero, as a lift is by symmetry. They are lost in the
            error of the mesh, and far smaller than they would be if nothing in them cancelled.
        mesh_obstacles: For each of `mesh_errors` that refinement cannot halve, the place and the
            cure, in words.
        verified: The largest true error of each field and output at the full-order solves that
            ended the run, with the keys of `mesh_errors`. The estimates are never below these.
            Empty in a file from before such solves were made.
        verified_shapes: The parameter values of those solves, whose flows are not in the model.
        strategy: What the reduced basis method chose from the sizes of the problem. The manual's
            page on the method explains each entry. Empty for Algorithm 1, and in older files.

    Examples:
        >>> model.report.converged
        True
        >>> model.report.output_errors["torque"] <= model.report.output_tol
        True
        >>> model.report.verified["torque"] <= model.report.output_errors["torque"]
        True
        >>> sorted(model.report.mesh_errors)
        ['pressure', 'torque', 'velocity']
    """

    method: str
    converged: bool
    reason: str
    tol: float | None
    output_tol: float | None
    field_errors: dict[str, float]
    output_errors: dict[str, float]
    modes: int
    factorisations: int
    back_solves: int
    seconds: float
    amplitudes: dict[str, list[float]]
    history: dict[str, list[float]]
    # Later fields have defaults, which files from before them get.
    pointwise: bool = False
    output_floors: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    mesh_errors: dict[str, float] = field(default_factory=dict)
    mesh_error_shapes: dict[str, dict[str, float]] = field(default_factory=dict)
    zero_outputs: list[str] = field(default_factory=list)
    verified: dict[str, float] = field(default_factory=dict)
    verified_shapes: list[dict[str, float]] = field(default_factory=list)
    mesh_obstacles: dict[str, str] = field(default_factory=dict)
    field_floor: float = 0.0
    strategy: dict[str, int | None] = field(default_factory=dict)

    @property
    def error(self) -> float:
        """The largest error among those that were given a tolerance."""
        fields = list(self.field_errors.values())
        outputs = list(self.output_errors.values()) if self.output_tol is not None else []
        return max(outputs if self.tol is None and outputs else fields + outputs)

    @property
    def mesh_excess(self) -> dict[str, float]:
        """Each of `mesh_errors` over its tolerance. Any with none is left out, unless all are."""
        tolerances = {
            name: self.output_tol if name in self.output_errors else self.tol
            for name in self.mesh_errors
        }
        excess = {name: self.mesh_errors[name] / tol for name, tol in tolerances.items() if tol}
        return excess or dict(self.mesh_errors)
