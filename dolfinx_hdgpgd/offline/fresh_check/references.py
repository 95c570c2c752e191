"""Refining each fresh shape until it can judge the model. All is collective."""

from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd.core.errors import ConvergenceWarning, HDGPGDError, warn
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.report import field_key
from dolfinx_hdgpgd.offline.checking import Candidate, Check
from dolfinx_hdgpgd.offline.discretisation import Discretisation
from dolfinx_hdgpgd.offline.fresh_check.differences import Difference, SampledFlow
from dolfinx_hdgpgd.offline.fresh_check.shapes import FreshShapes
from dolfinx_hdgpgd.offline.refinement import MOST_UNKNOWNS, Refinement
from dolfinx_hdgpgd.pgd.error_measure import Errors, Tolerances, field_scales, worst_by_name
from dolfinx_hdgpgd.stokes.estimator.solving import assembled_solutions

# A reference's error beside the model's: what is aimed at, what ends the refinement, and what
# leaves the verdict in doubt.
_AIM, _ENOUGH, _DOUBTFUL = 0.1, 0.2, 0.5
_CANCELLED = 1e-3  # of the size that an output would have if nothing in it cancelled
_NOISE = 10  # times its errors: a largest value that may be all error
_ROUNDS = 3  # each with the model's error as the last one found it
# A reference may have this many unknowns, or this multiple of the model's if that is more.
_UNKNOWNS, _GROWTH = {2: 200_000, 3: 100_000}, 8


@dataclass(frozen=True, eq=False)
class _Result:
    """One shape, solved on one mesh.

    Attributes:
        point: The shape.
        difference: How the model compares.
        doubts: The reference's estimated errors: relative in each norm of the model, and absolute
            in each output.
        output_sizes: What a refinement takes the outputs' errors to be relative to.
        is_zero: Whether each output has cancelled to within that error, as by symmetry.
        has_limit: Whether the error falls at all under refinement, in each norm and each output.
        unknowns: The size of the reference's global system.
        misfits: Where the located boundaries of its mesh miss their extents.
    """

    point: Array
    difference: Difference
    doubts: Errors
    output_sizes: Array
    is_zero: Array
    has_limit: Errors
    unknowns: int
    misfits: dict[str, str]


class FreshCheck:
    """The errors of a model against the true flow.

    Args:
        candidate: The model.
        shapes: The model's problem on fresh meshes.
        defaults: For errors that the model had no tolerance on. An error that is far within its
            tolerance is only shown to be so, and not measured closely.
    """

    def __init__(self, candidate: Candidate, shapes: FreshShapes, defaults: Tolerances) -> None:
        self._candidate, self._shapes, report = candidate, shapes, candidate.model.report
        held = Tolerances(report.tol or defaults.fields, report.output_tol or defaults.outputs)
        self._allowed, dim = held.allowed, candidate.stokes.layout.cell.dim
        unknowns = int(candidate.stokes.operator.numbering.starts[-1])
        self._most = min(max(_UNKNOWNS[dim], _GROWTH * unknowns), MOST_UNKNOWNS[dim])

    def run(self, points: Array) -> Check:
        """Judge the model on these shapes, and warn if a reference is too poor for that."""
        candidate, box = self._candidate, self._candidate.stokes.layout.box
        results: list[_Result] = []
        for point in points:
            results.append(self._refined(point, results))
        errors, doubts, yardsticks, _ = self._relative(results)
        outputs = candidate.output_names
        keys = [*(field_key(name, outputs) for name in candidate.field_names), *outputs]
        notes = []
        if why := self._shapes.why_mapped:
            notes.append(
                f"The fresh meshes are of the reference shape, with the mapping made again on "
                f"each, because {why}."
            )
        if zeros := sorted(set(np.compress(self._output_errors(results)[2], outputs).tolist())):
            notes.append(
                f"The true values of {zeros} cannot be told from zero, so their errors are against "
                "the size that they would have if nothing in them cancelled."
            )
        for misfit in {name: each for r in results for name, each in r.misfits.items()}.values():
            notes.append(f"The solutions on fresh meshes are not the true flow either. {misfit}")
            warn(notes[-1])
        excess = (doubts / yardsticks).columns
        if (excess > _DOUBTFUL).any():
            notes.append(self._shortfall(results, keys, excess, doubts.columns))
            warn(notes[-1], ConvergenceWarning)
        return Check(
            [box.values(point) for point in points],
            worst_by_name(candidate.field_names, errors.fields),
            worst_by_name(outputs, errors.outputs),
            worst_by_name(keys, doubts.worst.columns),
            notes,
        )

    def _refined(self, point: Array, earlier: list[_Result]) -> _Result:
        samples, reference = SampledFlow(self._candidate, point), self._shapes.first(point)
        result = self._result(samples, point, reference)
        for _ in range(_ROUNDS):
            _, doubts, yardsticks, scales = self._relative([*earlier, result])
            excess = (doubts / yardsticks).columns[-1, result.has_limit.columns].max()
            if excess <= _ENOUGH or result.unknowns >= self._most:
                break
            aims = result.has_limit.map(np.where, yardsticks * _AIM, np.inf)
            outputs = (aims.outputs * scales[-1] / result.output_sizes).min(initial=np.inf)
            wanted = Tolerances(aims.fields.min(), outputs if outputs < np.inf else None)
            refinement = Refinement(wanted, self._most, shown=False, only=point)
            try:
                best = refinement.run(reference)
            except HDGPGDError:  # the reference is then judged as it is
                break
            if best is reference:
                break
            reference, result = best, self._result(samples, point, best)
            if not refinement.is_met:
                break
        return result

    def _result(self, samples: SampledFlow, point: Array, reference: Discretisation) -> _Result:
        stokes, columns = reference.stokes, self._candidate.columns
        found = reference.estimator()(assembled_solutions(stokes, point))
        # On a graded mesh there are two norms of each field. The first is the same on any mesh.
        by_norm = (found.errors.fields / field_scales(found.sizes.fields[None])[0]).reshape(-1, 2)
        in_fields = np.append(by_norm[0], by_norm[-1])[: len(self._candidate.field_names)]
        doubts, sizes = found.errors.outputs, found.sizes.outputs
        is_lost = sizes <= doubts + found.noise
        is_zero = is_lost & (doubts <= _CANCELLED * found.bounds)
        sizes = np.where(is_lost, np.maximum(sizes, found.bounds), sizes)
        is_singular = np.equal(self._candidate.field_names, "pressure") & bool(len(found.jumps))
        return _Result(
            point,
            samples.compared(reference),
            Errors(in_fields, doubts[columns]),
            sizes[columns] + np.finfo(float).tiny ** 0.5,
            is_zero[columns],
            Errors(~is_singular, ~np.isin(columns, list(found.unbounded))),
            reference.unknowns,
            reference.layout.domain.misfits,
        )

    def _relative(self, results: list[_Result]) -> tuple[Errors, Errors, Errors, Array]:
        """The model's worst errors, each reference's errors, their yardsticks, and output scales.

        A yardstick is what a reference's error must be small beside: the check's own figure.
        """
        candidate, found = self._candidate, [each.difference for each in results]
        stokes, points = candidate.stokes, np.array([each.point for each in results])
        sizes = stokes.quantities.comparable(np.array([each.sizes for each in found]))
        sizes = field_scales(sizes, stokes.spacing.peaks(sizes, points))
        in_fields = (np.array([each.errors for each in found]) / sizes).max(axis=1)
        misses, scales, is_zero = self._output_errors(results)
        errors = Errors(in_fields, misses / scales).worst
        own = [each.has_limit.map(np.where, each.doubts, np.inf) for each in results]
        doubts = Errors(np.array([e.fields for e in own]), [e.outputs for e in own] / scales)
        # A symmetric mesh gets a zero right however coarse it is, which need not be matched.
        least = is_zero * min(errors.columns.max(), _CANCELLED)
        of_fields = worst_by_name(candidate.field_names, errors.fields)
        of_outputs = worst_by_name(candidate.output_names, errors.outputs)
        figures = Errors(
            np.array([of_fields[name] for name in candidate.field_names]),
            np.maximum([of_outputs[name] for name in candidate.output_names], least),
        )
        yardsticks = figures.map(np.maximum, self._allowed)
        return stokes.layout.comm.bcast((errors, doubts, yardsticks, scales))

    def _output_errors(self, results: list[_Result]) -> tuple[Array, Array, Array]:
        """The absolute errors, their scales, and whether each output is zero on all shapes.

        Such an output has no size of its own. As in `refined`, it is held to the size that it
        would have if nothing cancelled.
        """
        misses, scales = self._candidate.output_errors(
            np.array([each.point for each in results]),
            np.array([each.difference.outputs for each in results]),
            np.array([each.difference.noise for each in results]),
        )
        noise = (misses + [each.doubts.outputs for each in results]).max(axis=0)
        is_zero = np.all([each.is_zero for each in results], axis=0)
        is_zero &= scales.max(axis=0) <= _NOISE * noise
        uncancelled = np.max([each.output_sizes for each in results], axis=0)
        return misses, np.maximum(scales, is_zero * uncancelled), is_zero

    def _shortfall(
        self, results: list[_Result], keys: list[str], excess: Array, doubts: Array
    ) -> str:
        box, remarks = self._candidate.stokes.layout.box, {}
        for column in np.flatnonzero(excess.max(axis=0) > _DOUBTFUL):
            result, doubt = results[excess[:, column].argmax()], doubts[:, column].max()
            remarks[keys[column]] = (
                f"{keys[column]!r} may be off by {doubt:.1e} for {box.describe(result.point)}, "
                f"with {result.unknowns:,} unknowns"
                if result.has_limit.columns[column]
                else f"{keys[column]!r} has no limit, because a given velocity jumps"
            )
        return (
            "The solutions on fresh meshes are too poor to judge all of this model: "
            f"{'; '.join(remarks.values())}. Trust those errors no further than "
            "`reference_errors` allows. Smoother data and rounded corners give better solutions."
        )
