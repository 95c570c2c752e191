"""The account of an offline run."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Report:
    """How a model was built, and how far it can be trusted.

    Errors are estimates of the worst relative error over the parameter box, against the
    full-order solution on the same mesh.

    Attributes:
        method: "accelerated" or "greedy".
        converged: Whether every error is within its tolerance.
        reason: Why the run ended.
        tol: The tolerance asked for the fields.
        output_tol: The tolerance asked for the outputs.
        field_errors: The errors of "velocity" and "pressure".
        output_errors: The error of each output.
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
            magnitude or, if `pointwise`, a small part of that.
        notes: Cautions from the run, of one line each.

    Examples:
        >>> model.report.converged
        True
        >>> model.report.output_errors["torque"] <= model.report.output_tol
        True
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

    @property
    def error(self) -> float:
        """The largest error among those that were given a tolerance."""
        fields = list(self.field_errors.values())
        outputs = list(self.output_errors.values()) if self.output_tol is not None else []
        return max(outputs if self.tol is None and outputs else fields + outputs)
