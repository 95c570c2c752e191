"""All that a run decides from the sizes of its problem, before it solves anything.

docs/method.md has the measured gain of each choice.
"""

from dataclasses import dataclass

from dolfinx_hdgpgd.pgd.error_measure import Tolerances
from dolfinx_hdgpgd.pgd.system import ParametricSystem

# Up to here, hundreds of points cover the box, and polynomials of thousands of terms follow a flow.
_FEW_PARAMETERS = 4
_SOME_PARAMETERS = 6  # up to here, even a large polynomial is quicker to make than an online ROM
_POINTS_PER_PARAMETER = 100
_MANY_TERMS = 45  # of the operator, for each mode that a factorisation is worth
# With many parameters, one point calibrates the estimator poorly. So a step factorises at several,
# if a factorisation is worth fewer modes than `_CHEAP`.
_BATCH, _CHEAP = 6, 4
MOST_TERMS = 10_000  # of a polynomial
_SMALL_TERMS = 4000  # of a polynomial that is quicker to query than an online ROM


@dataclass(frozen=True)
class Strategy:
    """How the reduced basis method treats one problem. `Report.strategy` shows it.

    Attributes:
        training_points: How many points a training set spreads over the box, besides its corners.
        pod_start: Whether the basis starts from the POD of many solutions.
        factorisations_per_step: At how many of the worst points a step may factorise.
        modes_per_factorisation: Up to how many modes a step adds. Those beyond the exact solutions
            come from the residuals of other shapes, preconditioned by the step's factorisation.
        verifying_solves: How many full-order solves end the run.
        online_rom_above: The number of terms beyond which a polynomial gives way to an online ROM.
            None if the model is a polynomial in any case.
    """

    training_points: int
    pod_start: bool
    factorisations_per_step: int
    modes_per_factorisation: int
    verifying_solves: int
    online_rom_above: int | None


def choose_strategy(system: ParametricSystem, tolerances: Tolerances) -> Strategy:
    """The strategy for `system`, which is the same on any machine and any number of ranks."""
    parameters, modes = len(system.box), system.solver.modes_per_factorisation
    has_many, decades = parameters > _FEW_PARAMETERS, system.spacing.lengths.max() - 1
    has_many_terms = system.operator.terms > _MANY_TERMS * max(modes, 1)
    pod_start = has_many and has_many_terms and bool(tolerances.finest)
    # With many parameters, the corners matter more than further points inside.
    points = _POINTS_PER_PARAMETER * min(parameters, _FEW_PARAMETERS) * (1 + decades / 4)
    terms = MOST_TERMS if parameters <= _SOME_PARAMETERS else _SMALL_TERMS
    return Strategy(
        training_points=int(points),
        pod_start=pod_start,
        factorisations_per_step=_BATCH if pod_start or (has_many and modes < _CHEAP) else 1,
        modes_per_factorisation=int(modes),
        verifying_solves=system.solver.verifying_solves,
        online_rom_above=terms if has_many else None,
    )
