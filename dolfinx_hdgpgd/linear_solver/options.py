"""How the global system is solved: by what this PETSc offers, unless the user says otherwise."""

import contextlib
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from petsc4py import PETSc

from dolfinx_hdgpgd.core.errors import HDGPGDError

_MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 60,  # room for the pivots that the zero diagonal of ρ delays
}
_QUICK = {"mat_mumps_icntl_6": 0, "mat_mumps_icntl_8": 0}  # the matrix comes scaled
# Block low rank, at about the error of single precision. It also avoids the BLAS routine ?gemmt,
# which is slow in OpenBLAS. That pays on a bulky mesh, and changes little on a slender one.
_LOW_RANK = {"mat_mumps_icntl_35": 2, "mat_mumps_icntl_36": 1, "mat_mumps_cntl_7": 1e-5}
_NEARLY_EXACT = {"mat_mumps_cntl_7": 1e-11}  # a coarse solve has to conserve mass
_CAREFUL = {"mat_mumps_icntl_14": 300}
_LU = {"ksp_type": "preonly", "pc_type": "lu"}
# SuperLU_DIST fixes its pivots before it factorises, and so meets zeros. Refinement then makes up
# for their replacement.
_SUPERLU_DIST = _LU | {
    "pc_factor_mat_solver_type": "superlu_dist",
    "mat_superlu_dist_replacetinypivot": True,
}
# Its default permutation of the rows ruins the factors of even a plane channel. On eight trial
# systems, the diagonal pivots needed 2 or 3 substitutions, and the ordering for any pivots 2 to 4.
_DIAGONAL_PIVOTS = {"mat_superlu_dist_rowperm": "NOROWPERM"}
_ANY_PIVOTS = {"mat_superlu_dist_colperm": "MMD_ATA"}
_DIRECT_SOLVERS = ("mumps", "superlu_dist")  # the better first
_TRIAL = "hdgpgd_trial_"
_LARGE = 20_000  # unknowns in 3D, from which single precision saves more than refinement costs
# From here on iterating is quicker on a bulky mesh. On a slender one it mainly saves memory.
_HUGE = 200_000
_COARSE = "mg_coarse_"


class SolverOptions(NamedTuple):
    """PETSc's options for the global system.

    Attributes:
        attempts: Sets of options. Whenever one fails, the next takes over for good.
        given: The names of the user's own, which are in every set.
    """

    attempts: list[dict[str, Any]]
    given: frozenset[str]


class IterativeOptions(NamedTuple):
    """The options of the iterative solver.

    Attributes:
        accuracy: The relative residual of every solution, if the user has chosen one.
        most_iterations: After which the direct solver takes over.
        coarse: For the coarse problem's solver.
    """

    accuracy: float | None
    most_iterations: float
    coarse: SolverOptions


def iterative_options(
    given: Mapping[str, Any] | None, dim: int, unknowns: int
) -> IterativeOptions | None:
    """The iterative solver's options for this size, or None if `solver_options` apply.

    Any option that does not belong to the iterative solver is taken as the choice of another.
    """
    options = _by_name(given)
    own = {name: options.pop(name) for name in list(options) if _is_iterative(name, options)}
    is_chosen = "pc_type" in own or (not options and dim == 3 and unknowns > _HUGE)
    if not is_chosen:
        return None
    if options:
        raise HDGPGDError(
            f"With pc_type 'mg', petsc_options cannot have {', '.join(sorted(options))}. It takes "
            f"ksp_rtol, ksp_max_it, and options for the coarse solver that start with {_COARSE}."
        )
    coarse = {n.removeprefix(_COARSE): value for n, value in own.items() if n.startswith(_COARSE)}
    coarse_options = solver_options({"pc_precision": "double"} | coarse, dim, unknowns=0)
    first = coarse_options.attempts[0]
    if dim == 3 and first.get("pc_factor_mat_solver_type") == "mumps":
        coarse_options.attempts[0] = _LOW_RANK | _NEARLY_EXACT | first
    return IterativeOptions(
        _number(own, "ksp_rtol", below=1),
        _number(own, "ksp_max_it") or math.inf,
        coarse_options,
    )


def _is_iterative(name: str, options: dict[str, Any]) -> bool:
    is_choice = (name, options[name]) == ("pc_type", "mg")
    return is_choice or name in ("ksp_rtol", "ksp_max_it") or name.startswith(_COARSE)


def _number(options: dict[str, Any], name: str, below: float = math.inf) -> float | None:
    if name not in options:
        return None
    with contextlib.suppress(TypeError, ValueError):
        if 0 < float(options[name]) < below:
            return float(options[name])
    raise HDGPGDError(
        f"In petsc_options, {name} must be a number between 0 and {below}, not {options[name]!r}."
    )


def _by_name(given: Mapping[str, Any] | None) -> dict[str, Any]:
    if given is not None and not (
        isinstance(given, Mapping) and all(isinstance(name, str) for name in given)
    ):
        raise HDGPGDError(f"petsc_options must be a dict of PETSc's options, not {given!r}.")
    return {name.lstrip("-").lower(): value for name, value in (given or {}).items()}


def solver_options(given: Mapping[str, Any] | None, dim: int, unknowns: int) -> SolverOptions:
    """The default options for a system of this size, with the `given` ones on top."""
    options = _by_name(given)
    may_be_single = dim == 3 and unknowns > _LARGE and "pc_precision" not in options
    if options.get("pc_precision") == "double":  # the default, which an older PETSc would not read
        del options["pc_precision"]
    defaults = _defaults(options, may_be_single)
    return SolverOptions([each | options for each in defaults], frozenset(options))


def positive_definite_options() -> SolverOptions:
    """The options for a matrix that needs no pivoting, and so can do without any package."""
    if has_package("mumps"):  # whose estimate of its workspace can be far too low on several ranks
        attempts = [_MUMPS | _QUICK | {"mat_mumps_icntl_14": room} for room in (100, 1000)]
    else:  # PETSc's own LU is serial, so each rank factorises the whole matrix
        attempts = [{"ksp_type": "preonly", "pc_type": "redundant"}]
    return SolverOptions(attempts, frozenset())


def _defaults(options: dict[str, Any], may_be_single: bool) -> list[dict[str, Any]]:
    package = options.get("pc_factor_mat_solver_type")
    is_direct = options.get("pc_type", "lu") in ("cholesky", "lu")
    if package == "mumps" or (is_direct and package in (None, "superlu_dist")):
        package = _installed(package)
    if package == "mumps" or "mumps" in map(str, options.values()):  # perhaps as an inner solver
        for name, value in options.items():
            if name.endswith("pc_precision"):
                _require_precision(value)
    if package == "superlu_dist":
        return [_SUPERLU_DIST | _DIAGONAL_PIVOTS, _SUPERLU_DIST | _ANY_PIVOTS]
    if package not in (None, "mumps"):
        return [_LU]
    if not is_direct:
        return [{"ksp_type": "gmres"}]
    attempts = [_MUMPS | _QUICK, _MUMPS | _CAREFUL]
    if may_be_single and mumps_has_precision("single"):
        attempts.insert(0, _MUMPS | _QUICK | _LOW_RANK | {"pc_precision": "single"})
    return attempts


def _installed(package: str | None) -> str:
    """The direct solver `package`, or else the best one that this PETSc has."""
    candidates = _DIRECT_SOLVERS if package is None else (package,)
    for candidate in candidates:
        if has_package(candidate):
            return candidate
    raise HDGPGDError(
        f"This PETSc was built without {' or '.join(candidates)}. Install one that has it: with "
        f"Spack `petsc+{candidates[0].replace('_', '-')}`, or from source with "
        f"`--download-{candidates[0]}`. Or name another direct solver with pivoting as "
        "pc_factor_mat_solver_type in petsc_options."
    )


def has_package(name: str) -> bool:
    """Whether PETSc was built with an external package."""
    return PETSc.Sys.hasExternalPackage(name)


def _require_precision(precision: Any) -> None:
    if not mumps_has_precision(str(precision)):
        offered = "'single' or 'double'" if mumps_has_precision("single") else "'double'"
        raise HDGPGDError(
            f"The MUMPS of this PETSc cannot factorise with pc_precision={precision!r}. "
            f"In petsc_options, give {offered}, or leave it out."
        )


@functools.cache
def mumps_has_precision(precision: str) -> bool:
    """Whether MUMPS factorises a 1 × 1 matrix in this precision. Each rank may ask alone.

    petsc4py does not tell whether PETSC_HAVE_MUMPS_MIXED_PRECISION was set, and an installed
    PETSc need not have its headers, so only a trial shows it.
    """
    matrix = PETSc.Mat().createAIJ(1, csr=([0, 1], [0], [1.0]), comm=PETSc.COMM_SELF)
    factors = PETSc.PC().create(PETSc.COMM_SELF)
    factors.setOptionsPrefix(_TRIAL)
    factors.setType("lu")
    factors.setFactorSolverType("mumps")
    factors.setOperators(matrix)
    database = PETSc.Options(_TRIAL)
    database["pc_precision"] = precision
    try:
        factors.setUp()
    except PETSc.Error:
        # PETSc refuses halfway through starting MUMPS, and would crash in destroying what is left.
        factors.incRef()
        return False
    else:
        return was_read(f"{_TRIAL}pc_precision")
    finally:
        del database["pc_precision"]


def was_read(name: str) -> bool:
    """Whether PETSc has read an option, named with its prefix. An older petsc4py cannot tell."""
    database = PETSc.Options()
    return database.used(name) if hasattr(database, "used") else True
