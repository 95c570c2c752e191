"""A folder that holds each step of a run, from which the run can go on."""

import dataclasses
import itertools
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError, warn
from dolfinx_hdgpgd.core.parallel import Array, collective, gathered, on_root
from dolfinx_hdgpgd.parametric.fingerprint import (
    Fingerprint,
    fingerprint_points,
    first_difference,
    is_other_mesh,
)
from dolfinx_hdgpgd.pgd import step_files
from dolfinx_hdgpgd.pgd.progress import Progress, Work
from dolfinx_hdgpgd.pgd.system import ParametricSystem

# Whether a step of format 1 belongs to the system, from its number, its account and its vectors.
type OldStepCheck = Callable[[int, dict[str, Any], Array], bool]
# From a stored fingerprint and its points, the system's own as it was discretised then. None if
# that is as today.
type EarlierForm = Callable[[Fingerprint, Array], Fingerprint | None]


class CheckpointedSystem(ParametricSystem, Protocol):
    """A system whose vectors can be stored, and which can be known again.

    Attributes:
        block_size: A vector is made of blocks of this many entries.
        block_ids: The numbers of this rank's blocks, which do not depend on the partition.
    """

    block_size: int
    block_ids: Array

    def fingerprint(self, points: Array, /) -> Fingerprint:
        """Checksums of the full-order system at `points`."""


@dataclass(frozen=True, eq=False)
class Step:
    """What one step of the weak greedy method gave.

    Attributes:
        points: Where it factorised, (points, parameters).
        noise: The round-off in each output at the first point.
        vectors: The new free vectors of the basis.
        exact: How many of them, at the front, come from exact solutions at `points`.
        is_current: Whether they were made with today's discretisation, which format 1 lacks, and
            after the very steps that now come before them. If not, they are good vectors for the
            basis, but not exact.
    """

    points: Array
    noise: Array
    vectors: Array
    exact: int
    is_current: bool = True


class Checkpoint:
    """Steps as files `step-0000.npz`, ..., each written once and whole. All is collective.

    Vectors pass through rank 0 one at a time, in the order of their blocks' ids, so a run can
    resume on any number of ranks. With no `folder`, nothing is kept.

    Steps of another mesh are left as they are. Each further mesh has a subfolder of its own:
    `mesh-2`, `mesh-3` and so on.

    A damaged step is renamed, with a warning, and the run makes it again, as it does a missing one.
    """

    def __init__(
        self,
        folder: Path | None,
        system: CheckpointedSystem,
        progress: Progress,
        owns_old_step: OldStepCheck = lambda number, account, vectors: False,
        earlier_form: EarlierForm = lambda stored, points: None,
    ) -> None:
        self._folder, self._progress, self._owns_old_step = folder, progress, owns_old_step
        self._system, self._comm, self._earlier_form = system, system.comm, earlier_form
        self._saved = step_files.Survey()
        if folder is not None:
            self._ids = self._comm.gather(self._system.block_ids) or []
            self._choose_subfolder(folder)
            on_root(self._comm, _prepare, self._folder)
            self._report_faults()

    def has(self, number: int) -> bool:
        """Whether this step, or a later one, was saved by an earlier run."""
        return any(each >= number for each in self._saved.accounts)

    def write(self, number: int, step: Step) -> None:
        """Save `step`, with the account of the work so far."""
        if self._folder is None:
            return
        vectors, system = step.vectors, self._system
        account = {
            "version": step_files.VERSION,
            "number": number,
            "lineage": self._saved.lineage(number),
            "signature": self._signature(),
            "point": step.points[0].tolist(),
            "more_points": step.points[1:].tolist(),
            "noise": step.noise.tolist(),
            "exact": step.exact,
            "vectors": len(vectors),
            "fingerprint": self._fingerprint(step.points[0]),
            "work": dataclasses.asdict(self._progress.work),
        }
        path = self._path(number)
        partial = path.with_suffix(".partial")
        on_root(self._comm, step_files.begin, partial, account)
        for index, vector in enumerate(vectors):
            whole = gathered(self._comm, system.block_ids, vector.reshape(-1, system.block_size))
            on_root(self._comm, step_files.put, partial, str(index), *whole[1:])
        self._saved.digests[number] = on_root(self._comm, step_files.publish, partial, path)

    def read(self, number: int) -> Step | None:
        """This step, if it was saved. The last one also restores the account of the work."""
        if number not in self._saved.accounts:
            return None
        path, account = self._path(number), self._account(number)
        points = np.array([account["point"], *account.get("more_points", [])])
        has_fingerprint, is_current = account["version"] > 1, self._is_of_today(account)
        blocks = []
        for index in range(account["vectors"]):
            with collective(self._comm):
                whole = step_files.vector(path, index) if self._comm.rank == 0 else None
                parts = None if whole is None else self._split(whole, is_current)
            blocks.append(self._comm.scatter(parts))
        if not has_fingerprint and not self._owns_old_step(
            number, account, np.array([each.ravel() for each in blocks])
        ):
            raise self._other("mesh, mapping, conditions or data")
        # An earlier discretisation may have had more or fewer unknowns at the end of each block.
        size = self._system.block_size
        by_block = np.zeros((len(blocks), len(self._system.block_ids), size))
        for vector, stored in zip(by_block, blocks, strict=True):
            vector[:, : stored.shape[1]] = stored[:, :size]
        if not self.has(number + 1):
            self._progress.resume(Work(**account["work"]))
        vectors = by_block.reshape(len(blocks), len(self._system.norms.weights))
        is_current = is_current and number not in self._saved.stale
        # Its round-off may have been that of a far larger pressure.
        return Step(
            points, np.multiply(account["noise"], is_current), vectors, account["exact"], is_current
        )

    def _account(self, number: int) -> dict[str, Any]:
        account = self._saved.accounts[number]
        if account["signature"][-2:] != self._signature():
            raise self._other("parameters or outputs")
        return account

    def _is_of_today(self, account: dict[str, Any]) -> bool:
        """Whether a step has today's discretisation. One of another problem is refused."""
        if account["version"] == 1:
            return False
        point, stored = np.array(account["point"]), account["fingerprint"]
        earlier = self._earlier_form(stored, self._fingerprint_points(point))
        if part := first_difference(earlier or self._fingerprint(point), stored):
            raise self._other(part)
        return earlier is None

    def _report_faults(self) -> None:
        if first := min(self._saved.accounts, default=0):
            self._is_of_today(self._account(first))  # so that no step joins another problem's
        if faults := on_root(self._comm, step_files.set_aside, self._folder, self._saved):
            warn(
                f"The checkpoint {self._folder} is not as it was written. {' '.join(faults)} The "
                "run uses the sound steps, and computes again what they lack."
            )

    def _choose_subfolder(self, folder: Path) -> None:
        """Go on to the first that is empty or has steps of this mesh."""
        for number in itertools.count(2):
            self._saved = on_root(self._comm, step_files.survey, self._folder)
            if not (self.has(0) and self._is_of_another_mesh()):
                break
            self._folder = folder / f"mesh-{number}"
        if self._folder != folder and not self.has(0):
            warn(
                f"The checkpoint {folder} was made on another mesh, so the run starts afresh. Its "
                f"steps are kept, and the new ones go to {self._folder}, where this script will "
                "find them again. Delete the folder if the old steps are no longer needed."
            )

    def _is_of_another_mesh(self) -> bool:
        first = min(self._saved.accounts)
        account, path = self._account(first), self._path(first)
        if account["vectors"]:
            blocks, size = on_root(self._comm, lambda: step_files.vector(path, 0).shape)
            if blocks != sum(self._comm.allgather(len(self._system.block_ids))):
                return True
            if size != self._system.block_size:  # the degree differs, and the checksums with it
                return False
        ours = self._fingerprint(np.array(account["point"]))
        return account["version"] > 1 and is_other_mesh(ours, account["fingerprint"])

    def _split(self, whole: Array, is_current: bool) -> list[Array]:
        is_as_wide = whole.shape[1] == self._system.block_size
        if len(whole) != sum(map(len, self._ids)) or (is_current and not is_as_wide):
            raise self._other("mesh or degree")
        return [whole[ids] for ids in self._ids]

    def _other(self, part: str) -> HDGPGDError:
        return HDGPGDError(
            f"The checkpoint {self._folder} belongs to another problem: they differ in their "
            f"{part}. Name another folder, or delete this one."
        )

    def _path(self, number: int) -> Path:
        return step_files.step_path(self._folder or Path(), number)

    def _signature(self) -> list:
        system = self._system
        ranges = [[each.name, each.lower, each.upper] for each in system.box]
        return [ranges, list(system.quantities.names)]

    def _fingerprint(self, point: Array) -> Fingerprint:
        return self._system.fingerprint(self._fingerprint_points(point))

    def _fingerprint_points(self, point: Array) -> Array:
        """The step's own point is included, so that its vectors are known to be exact there."""
        return np.vstack([fingerprint_points(self._system.box), point])


def _prepare(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError("it is read-only")
    except OSError as error:
        raise HDGPGDError(f"The checkpoint folder {folder} cannot be used: {error}.") from error
