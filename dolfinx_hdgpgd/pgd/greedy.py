"""The paper's Algorithm 1: one rank-one mode at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd.errors import positive_number, whole_number
from dolfinx_hdgpgd.parallel import Array, on_root, total
from dolfinx_hdgpgd.pgd.accuracy import Limits, Tolerances
from dolfinx_hdgpgd.pgd.alternating import Expansion
from dolfinx_hdgpgd.pgd.fitting import fit_outputs, smooth_pieces
from dolfinx_hdgpgd.pgd.probes import Probes
from dolfinx_hdgpgd.pgd.progress import Outcome, Progress
from dolfinx_hdgpgd.pgd.system import ParametricSystem
from dolfinx_hdgpgd.separated.function import Separated
from dolfinx_hdgpgd.separated.space import ParametricSpace

_ROUND_OFF = 1e-13
_MOST_FITTED_ELEMENTS = 64  # with more, the jumps between elements are too small to follow


@dataclass(frozen=True, kw_only=True)
class Greedy:
    """The settings of the paper's Algorithm 1, for `solve_pgd(method=...)`.

    Attributes:
        amplitude_tol: The run ends when a new mode's û is this small beside the first mode's.
        alternations: The most corrections of a mode. Each costs a factorisation.
        alternation_tol: They end when the relative correction and residuals are below this.
        compress_every: The number of modes added between compressions, or None for none.
        elements: The number of elements in each parameter's range. Kinks of factors add more.
        degree: The polynomial degree in each.
    """

    amplitude_tol: float | None = None
    alternations: int = 5
    alternation_tol: float = 1e-2
    compress_every: int | None = 5
    elements: int = 1
    degree: int = 40

    def __post_init__(self) -> None:
        if self.amplitude_tol is not None:
            positive_number("amplitude_tol", self.amplitude_tol)
        if self.compress_every is not None:
            whole_number("compress_every", self.compress_every)
        positive_number("alternation_tol", self.alternation_tol)
        whole_number("alternations", self.alternations)
        whole_number("The parametric degree", self.degree, least=0, most=500)
        whole_number("elements", self.elements, most=2_000_000 // (self.degree + 1))


def greedy(
    system: ParametricSystem,
    settings: Greedy,
    tolerances: Tolerances,
    limits: Limits,
    progress: Progress,
) -> Outcome:
    """Add modes until their amplitude, or the errors against a few exact solutions, are small."""
    breaks = on_root(system.comm, lambda: smooth_pieces(system))
    spaces = [_space(each, settings) for each in breaks]
    expansion = Expansion(system, spaces, breaks, progress)
    probes = Probes(system, tolerances, progress)
    allowed = tolerances.each(len(system.fields), len(system.quantities.names))
    loss = max(min(tolerances.finest or 1, settings.amplitude_tol or 1, 1e-3) / 100, _ROUND_OFF)
    finished, reason, first = False, f"max_modes={limits.modes} was reached", 0.0
    for count in range(1, limits.modes + 1):
        amplitude = expansion.enrich(settings.alternations, settings.alternation_tol)
        first = first or amplitude
        if settings.compress_every and count % settings.compress_every == 0:
            expansion.compress(loss)
        errors = probes.errors(expansion.modes, _curves(expansion)) if tolerances.finest else None
        progress.record(len(expansion.modes), errors)
        if errors is not None and (errors <= allowed / 2).all():
            finished, reason = True, "the tolerances are met"
        elif amplitude <= (settings.amplitude_tol or _ROUND_OFF) * first:
            finished, reason = True, "the last mode's amplitude is negligible"
        elif progress.work.factorisations + settings.alternations >= limits.factorisations:
            reason = f"another mode could exceed max_factorisations={limits.factorisations}"
        else:
            continue
        break
    if settings.compress_every and count % settings.compress_every:
        expansion.compress(loss)

    coefficients = _curves(expansion)
    errors, fields = probes.errors(expansion.modes, coefficients), len(system.fields)
    if max(space.elements for space in spaces) <= _MOST_FITTED_ELEMENTS:
        breaks = [space.breaks for space in spaces]
    outputs = _output_function(system, expansion.vectors, coefficients)
    targets = np.minimum(np.minimum(errors, allowed)[fields:], 1e-4)
    fits, losses = on_root(
        system.comm, lambda: fit_outputs(outputs, system, probes.floors, targets, breaks)
    )
    errors[fields:] += losses
    errors += system.separation_error
    if tolerances.finest and (errors <= allowed).all():  # if without the margin that the loop seeks
        finished, reason = True, "the tolerances are met"
    return Outcome(expansion.modes, coefficients, fits, probes.floors, errors, finished, reason)


def _space(breaks: Array, settings: Greedy) -> ParametricSpace:
    """Equal elements, as nearly as the kinks at `breaks` allow."""
    counts = np.ceil(settings.elements * np.diff(breaks) / (breaks[-1] - breaks[0]) - 1e-9)
    pieces = zip(breaks[:-1], breaks[1:], np.maximum(counts, 1).astype(int), strict=True)
    starts = [np.linspace(left, right, count, endpoint=False) for left, right, count in pieces]
    return ParametricSpace(np.concatenate([*starts, breaks[-1:]]), settings.degree)


def _curves(expansion: Expansion) -> Separated:
    pairs = zip(expansion.spaces, expansion.curves, strict=True)
    curves = tuple(space.from_nodal(values) for space, values in pairs)
    return Separated(tuple(expansion.spaces), curves, np.eye(len(expansion.modes)))


def _output_function(
    system: ParametricSystem, vectors: Array, coefficients: Separated
) -> Callable[[Array], Array]:
    """The outputs of the lifting and modes in `vectors`, at any points. Making it is collective."""
    products = []
    for case in system.cases:
        lifting = case.lifting.vectors
        reactions = [
            system.apply(np.tile(term, (len(lifting), 1)), lifting) @ vectors.T
            for term in np.eye(system.terms)
        ]
        rows = np.vstack([case.load.vectors @ vectors.T, -np.vstack(reactions)])
        products.append(total(system.comm, rows))

    def outputs(points: Array) -> Array:
        solution = np.hstack([system.cases[0].lifting.coefficients(points), coefficients(points)])
        terms, values = system.coefficients(points), []
        for case, rows in zip(system.cases, products, strict=True):
            lifted = terms[:, :, None] * case.lifting.coefficients(points)[:, None]
            weights = np.hstack([case.load.coefficients(points), lifted.reshape(len(points), -1)])
            values.append((weights @ rows * solution).sum(axis=1))
        return system.quantities.outputs(points, np.column_stack(values)[..., None])

    return outputs
