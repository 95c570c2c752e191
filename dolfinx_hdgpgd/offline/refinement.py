"""The loop of `StokesProblem.refined`: estimate on the worst shapes, and mesh again."""

import sys
import time
from dataclasses import dataclass

from dolfinx_hdgpgd.adaptivity.goal import Verdict, judge, trial_shapes
from dolfinx_hdgpgd.adaptivity.new_mesh import (
    MeshPlan,
    has_geometry,
    plan,
    reducible_excess,
    smallest_size,
)
from dolfinx_hdgpgd.adaptivity.obstacles import obstacle
from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.offline.discretisation import Discretisation, set_up_again
from dolfinx_hdgpgd.pgd.error_measure import Tolerances
from dolfinx_hdgpgd.stokes.estimator.shape_errors import Estimator

MOST_UNKNOWNS = {2: 1_000_000, 3: 400_000}  # each about 4 GB
_MOST_STEPS = 16
_PATIENCE = 4  # steps that bring no gain
_WORTH_COARSENING = 0.75  # a mesh that meets the tolerances is kept, unless this much would do
_MOST_GROWTH = {2: 16.0, 3: 4.0}  # in one step, since a coarse mesh's estimate is rough
_FILL = 0.9  # of the limit on the unknowns, at which a new mesh aims
_CAUTION = 10.0  # by which the smallest cells grow if a mesh that has them fails


class _MeshingError(HDGPGDError):
    """A new mesh has failed, before the problem was put on it."""


@dataclass(frozen=True, eq=False)
class Trial:
    """How a mesh did.

    Attributes:
        excess: The largest ratio of an error to what a new mesh can hope to bring it to.
        error: The one that most exceeds its tolerance, in words.
        is_enough: Whether all are within their tolerances.
        is_stuck: Whether cells that must keep their size make more of that error than walls do.
        obstacle: Where most of it arises, with any cause and cure.
    """

    unknowns: int
    excess: float
    error: str
    is_enough: bool
    is_stuck: bool
    obstacle: str


class Refinement:
    """Finds the mesh with the fewest unknowns that meets `tolerances`. All is collective.

    Args:
        tolerances: On the errors of the mesh.
        most_unknowns: The limit on the size of the global system.
        shown: Whether rank 0 shows each step.
        only: The one shape that the mesh must serve, if not all. Such a mesh is used once, so
            the first that meets the tolerances is taken.

    Attributes:
        shortfalls: What the user must be warned of.
    """

    def __init__(
        self, tolerances: Tolerances, most_unknowns: int, shown: bool, only: Array | None = None
    ) -> None:
        self._tolerances, self._most = tolerances, most_unknowns
        self._shown, self._start = shown, time.perf_counter()
        self._only = only
        self._trials: list[Trial] = []
        self._smallest = 0.0
        self.shortfalls: list[str] = []

    def run(self, discretisation: Discretisation) -> Discretisation:
        """The problem on the best of the meshes that are tried, from this one on."""
        self._first = self._kept = discretisation
        mesh = discretisation.layout.domain
        self._smallest, dim = smallest_size(mesh), mesh.dim
        estimator, verdict = self._judged(discretisation, None)
        is_limited = False
        reason = None
        while not self._is_settled and not (reason := self._shortfall(is_limited)):
            trial = self._trials[-1]
            growth = min(_FILL * self._most / trial.unknowns, _MOST_GROWTH[dim])
            wanted = plan(estimator, verdict, growth, self._smallest, may_coarsen=True)
            if self.is_met and wanted.sizes.growth * trial.unknowns > self._worth_trying:
                break
            is_limited = wanted.sizes.is_limited and growth < _MOST_GROWTH[dim]
            try:
                following = self._next(wanted, estimator, verdict, growth)
            except HDGPGDError as error:
                if len(self._trials) == 1 and not self.is_met and self._fits(trial):
                    if isinstance(error, _MeshingError):
                        raise HDGPGDError(f"No new mesh could be made. {error}") from error
                    raise HDGPGDError(
                        f'The problem failed on a new mesh, with "{error}" To be refined, its '
                        "fields must be numbers, functions of X or Physical, and not DOLFINx "
                        "Functions."
                    ) from error
                reason = f'the next mesh failed with "{error}"'
                break
            if discretisation is self._kept:
                discretisation.free_factorisation()
            discretisation = following
            del wanted, estimator  # and with them any other mesh's factorisation
            try:
                estimator, verdict = self._judged(discretisation, verdict)
            except HDGPGDError as error:
                reason = f'the solve on the next mesh failed with "{error}"'
                break
        self._conclude(verdict, reason)
        return self._kept

    def _next(
        self, wanted: MeshPlan, estimator: Estimator, verdict: Verdict, growth: float
    ) -> Discretisation:
        """The problem on the `wanted` mesh, or on a safer one if its cells fold or collapse."""
        try:
            return self._discretised(wanted, 1.0)
        except HDGPGDError:
            if self.is_met:
                raise
            if wanted.sizes.new.min() < _CAUTION * self._smallest:
                self._smallest *= _CAUTION
            safer = plan(estimator, verdict, growth, self._smallest, may_coarsen=False)
            return self._discretised(safer, 0.9)

    def _discretised(self, wanted: MeshPlan, factor: float) -> Discretisation:
        for _ in range(4):
            try:
                mesh = wanted.mesh(factor)
            except HDGPGDError as error:
                raise _MeshingError(str(error)) from error
            discretisation = set_up_again(self._first.statement, mesh, self._first.mapping)
            if discretisation.unknowns <= self._most:
                return discretisation
            factor *= (discretisation.unknowns / (_FILL * self._most)) ** (1 / mesh.dim)
        raise HDGPGDError(f"No mesh is within max_unknowns={self._most}. Raise that limit.")

    def _judged(
        self, discretisation: Discretisation, earlier: Verdict | None
    ) -> tuple[Estimator, Verdict]:
        """Solve on a mesh, and add it to the trials."""
        mesh, estimator = discretisation.layout.domain, discretisation.estimator()
        points = trial_shapes(estimator, len(self._trials), earlier)
        points = points if self._only is None else self._only[None]
        verdict = judge(estimator, self._tolerances, points, self._smallest)
        excess, worst = reducible_excess(mesh, verdict), verdict.worst_entry
        is_stuck = has_geometry(mesh) or verdict.on_stuck[worst] > verdict.on_walls[worst]
        trial = Trial(
            discretisation.unknowns,
            excess,
            verdict.describe(),
            is_enough=verdict.excess[worst] <= 1,
            is_stuck=is_stuck,
            obstacle=obstacle(estimator.stokes.layout, verdict, among_stuck=excess <= 1),
        )
        self._trials.append(trial)
        self._kept = discretisation if self._best is trial else self._kept
        if self._shown and mesh.comm.rank == 0:
            minutes, seconds = divmod(int(time.perf_counter() - self._start), 60)
            line = f"Mesh [{minutes:02}:{seconds:02}] unknowns={trial.unknowns:,}"
            print(f"{line}, order={mesh.order}, error={trial.error}", file=sys.stderr, flush=True)
        return estimator, verdict

    @property
    def _is_settled(self) -> bool:
        """Once a mesh will do, smaller ones are tried until one gains nothing, or two miss."""
        since = self._trials[self._trials.index(self._best) + 1 :]
        has_stalled = len(since) > 1 or any(each.unknowns > self._worth_trying for each in since)
        has_stalled |= len(self._trials) >= _MOST_STEPS or self._only is not None
        return self.is_met and (has_stalled or not self._trials[-1].excess)

    def _shortfall(self, is_limited: bool) -> str | None:
        """Why the refinement must end before it has met the tolerances, if it must."""
        if self.is_met:
            return None
        excesses = [each.excess for each in self._trials]
        fitting = [each.excess for each in self._trials[:-1] if self._fits(each)]
        if is_limited and excesses[-1] > min(fitting, default=float("inf")) / 2:
            return f"max_unknowns={self._most} was reached"
        if min(excesses[-_PATIENCE:]) > 0.8 * min(excesses[:-_PATIENCE], default=float("inf")):
            return "refinement no longer lowers the error"
        return f"{_MOST_STEPS} meshes were tried" if len(excesses) >= _MOST_STEPS else None

    def _conclude(self, verdict: Verdict, reason: str | None) -> None:
        best = self._best
        for name, place in verdict.divergent.items():
            self.shortfalls.append(
                f"The mesh was not refined for {name!r}, which has no limit, because the given "
                f"velocity jumps at {format_position(place)}. Make it continuous there."
            )
        if not self.is_met:
            self.shortfalls.append(
                f"The refinement stopped short, because {reason}. The best mesh has "
                f"{best.unknowns:,} unknowns and an error of {best.error}. {best.obstacle} Use "
                "the mesh as it is, or loosen the tolerances, or raise the degree or max_unknowns."
            )
        elif not best.is_enough and best.is_stuck:
            self.shortfalls.append(
                f"The refinement stopped short, with an error of {best.error}, because the cells "
                f"that cause it can be made no smaller. {best.obstacle}"
            )
        elif not best.is_enough:
            self.shortfalls.append(
                f"The refinement stopped short, with an error of {best.error}, because the facets "
                "only approximate curved walls and subdividing them cannot help. Give read_mesh "
                "the script or the CAD file, or a mesh of a higher order."
            )

    def _fits(self, trial: Trial) -> bool:
        return trial.unknowns <= self._most

    @property
    def _best(self) -> Trial:
        def rank(trial: Trial) -> tuple[bool, float, bool, int]:
            return not self._fits(trial), max(trial.excess, 1), not trial.is_enough, trial.unknowns

        return min(self._trials, key=rank)

    @property
    def is_met(self) -> bool:
        """Whether the best mesh is as good as a new mesh can be hoped to be."""
        return self._best.excess <= 1 and self._fits(self._best)

    @property
    def _worth_trying(self) -> float:
        return _WORTH_COARSENING * self._best.unknowns
