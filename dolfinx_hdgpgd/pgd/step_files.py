"""The files of a checkpoint, and whether each is as it was written. All is for one rank.

A step is a NumPy archive of its vectors and a JSON account. The archive's comment, which ends the
file, is its seal: the SHA-256 of all the bytes before it. The account holds the step's `number` and
the `lineage` of the steps before it. Older steps lack these three, so they are checked by the
archive's CRCs, and by whether their accounts agree with their vectors and with each other.
"""

import dataclasses
import hashlib
import io
import itertools
import json
import os
import re
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.pgd.progress import Work

VERSION = 2
_SEAL_BYTES = 64
_CHUNK_BYTES = 2**20

type Account = dict[str, Any]


@dataclass
class Survey:
    """What a folder holds, by the numbers of the steps.

    Attributes:
        accounts: The account of each sound step.
        digests: A digest of each sound step's file.
        damage: What is wrong with each of the other files.
        stale: The sound steps that were made after other steps than those now before them.
    """

    accounts: dict[int, Account] = field(default_factory=dict)
    digests: dict[int, str] = field(default_factory=dict)
    damage: dict[int, str] = field(default_factory=dict)
    stale: set[int] = field(default_factory=set)

    def lineage(self, number: int) -> str:
        """One digest of all the steps before this one."""
        earlier = "".join(self.digests.get(each, "missing") for each in range(number))
        return hashlib.sha256(earlier.encode()).hexdigest()


def step_path(folder: Path, number: int) -> Path:
    """The file of a step."""
    return folder / f"step-{number:04}.npz"


def survey(folder: Path) -> Survey:
    """Check every step in the folder, and change nothing."""
    found = Survey()
    names = (re.fullmatch(r"step-(\d{4,})\.npz", path.name) for path in folder.glob("step-*.npz"))
    for number in sorted(int(name[1]) for name in names if name):
        try:
            account, digest = _checked(step_path(folder, number), number)
            if account["version"] == 1 and number and 0 not in found.accounts:
                raise ValueError("in format 1, only the first step shows whose steps they are")
        except (HDGPGDError, MemoryError):
            raise
        except Exception as error:  # a flipped bit can make zipfile raise nearly anything
            found.damage[number] = str(error) if type(error) is ValueError else repr(error)
            continue
        if not _follows(account, number, found):
            found.stale.add(number)
        found.accounts[number], found.digests[number] = account, digest
    return found


def set_aside(folder: Path, found: Survey) -> list[str]:
    """Rename the damaged files, and return a sentence on each fault of the folder."""
    faults = []
    for number, cause in found.damage.items():
        path = step_path(folder, number)
        names = (path.with_suffix(f".damaged-{count}") for count in itertools.count(1))
        kept = next(name for name in names if not name.exists())
        try:
            path.rename(kept)
        except OSError as error:
            raise HDGPGDError(f"{path} is damaged ({cause}). Move it away: {error}.") from error
        faults.append(f"{path.name} is damaged ({cause}), and is kept as {kept.name}.")
    last = max(found.accounts, default=0)
    if missing := [n for n in range(last) if n not in found.accounts and n not in found.damage]:
        faults.append(f"It lacks {_names(missing)}.")
    # A run that has mended the folder leaves stale steps, and then a last step that knows of them.
    if not faults and last in found.stale:
        faults.append(f"Other steps than those now in it came before {_names(found.stale)}.")
    return faults


def begin(partial: Path, account: Account) -> None:
    """Start a step's file with its account."""
    put(partial, "account", np.frombuffer(json.dumps(account).encode(), np.uint8), "w")


def put(partial: Path, name: str, array: Array, mode: Literal["w", "a"] = "a") -> None:
    """Add an array to a step's file."""
    with (
        zipfile.ZipFile(partial, mode) as archive,
        archive.open(f"{name}.npy", "w", force_zip64=True) as member,
    ):
        np.save(member, array, allow_pickle=False)


def publish(partial: Path, path: Path) -> str:
    """Seal a step's file, give it its name, and return its digest."""
    with zipfile.ZipFile(partial, "a") as archive:
        archive.comment = bytes(_SEAL_BYTES)
    digest, _ = _digest_and_seal(partial)
    with partial.open("rb+") as file:
        file.seek(-_SEAL_BYTES, os.SEEK_END)
        file.write(digest.encode())
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
    return digest


def vector(path: Path, index: int) -> Array:
    """A vector of a step that the survey found sound."""
    try:
        with zipfile.ZipFile(path) as archive:
            return _array(archive, str(index))
    except Exception as error:
        raise HDGPGDError(
            f"The checkpoint {path} has changed during the run ({error!r}). Start the run again, "
            "and give each run a folder of its own."
        ) from error


def _names(numbers: Iterable[int]) -> str:
    return ", ".join(step_path(Path(), number).name for number in sorted(numbers))


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    # zipfile checks the CRC only at a member's end, which a damaged header keeps NumPy from.
    return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)


def _digest_and_seal(path: Path) -> tuple[str, bytes]:
    digest, size = hashlib.sha256(), path.stat().st_size - _SEAL_BYTES
    with path.open("rb") as file:
        for start in range(0, size, _CHUNK_BYTES):
            digest.update(file.read(min(_CHUNK_BYTES, size - start)))
        return digest.hexdigest(), file.read()


def _checked(path: Path, number: int) -> tuple[Account, str]:
    """The account and the digest of a sound step. Any other raises an exception."""
    digest, seal = _digest_and_seal(path)
    with zipfile.ZipFile(path) as archive:
        account = json.loads(_array(archive, "account").tobytes())
        if account["version"] > VERSION:
            raise HDGPGDError(
                f"The checkpoint {path} is of a newer format. Upgrade dolfinx_hdgpgd."
            )
        if account.keys().isdisjoint(("number", "lineage")):
            _check_unsealed(archive, account, number)
        elif seal != digest.encode():
            raise ValueError("its checksum is wrong")
        elif account["number"] != number:
            raise ValueError(f"it holds step {account['number']}")
    return account, digest


def _check_unsealed(archive: zipfile.ZipFile, account: Account, number: int) -> None:
    vectors = (_array(archive, str(index)) for index in range(len(archive.namelist()) - 1))
    kinds = [(each.shape, each.dtype.kind, bool(np.isfinite(each).all())) for each in vectors]
    work, (ranges, outputs) = Work(**account["work"]), account["signature"][-2:]
    sums = account["fingerprint"].values() if account["version"] > 1 else [account["fingerprint"]]
    lists = [account["point"], account["noise"], *sums]
    counts = [account["exact"], account["vectors"], work.factorisations, work.back_solves]
    history = np.array([work.history[column] for column in Work().history], float)
    if not (
        all(type(count) is int and count >= 0 for count in counts)
        and account["exact"] <= account["vectors"] == len(kinds)
        and all(kind == (kinds[0][0][:1] + kinds[0][0][-1:], "f", True) for kind in kinds)
        and all(np.ndim(each) == 1 and np.isfinite(each).all() for each in lists)
        and sums
        and all(sums)
        and (len(account["point"]), len(account["noise"])) == (len(ranges), len(outputs))
        and account["work"].keys() == dataclasses.asdict(work).keys()
        and len(history) == len(work.history)
    ):
        raise ValueError("its account does not fit its contents")
    if history.shape[1] <= number:  # each step adds a row
        raise ValueError("it holds an earlier step")


def _follows(account: Account, number: int, earlier: Survey) -> bool:
    """Whether the step was made after the very steps that now come before it."""
    if "lineage" in account:
        return account["lineage"] == earlier.lineage(number)
    if account["version"] == 1:  # such a step is never taken as exact
        return True
    if earlier.stale or len(earlier.accounts) < number:
        return False
    history, accounts = account["work"]["history"], earlier.accounts.values()
    seconds = earlier.accounts[number - 1]["work"]["history"]["seconds"] if number else []
    # A step of another run has other times, and one from later in this run has more modes.
    return (
        history["seconds"][: len(seconds)] == seconds
        and history["modes"][-1] <= sum(each["vectors"] for each in accounts) + account["exact"]
    )
