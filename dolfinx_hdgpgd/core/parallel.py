"""Reductions and shared errors over a communicator, without importing MPI."""

import functools
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import ThreadpoolController

from dolfinx_hdgpgd.core.errors import HDGPGDError

type Array = NDArray[Any]

_WORK_NUMBERS = 500_000


class Communicator(Protocol):
    """The part of an mpi4py communicator that the subpackages without MPI use."""

    @property
    def rank(self) -> int:
        """This process's number."""

    @property
    def size(self) -> int:
        """The number of processes."""

    def allgather(self, value: Any, /) -> list[Any]:
        """Every rank's value, on every rank."""

    def allreduce(self, value: Any, /) -> Any:
        """The sum of the ranks' values, with the same bits on every rank."""

    def gather(self, value: Any, /) -> list[Any] | None:
        """Every rank's value, on rank 0."""

    def scatter(self, values: Any, /) -> Any:
        """This rank's entry of rank 0's list."""

    def bcast(self, value: Any, /) -> Any:
        """Rank 0's value, on every rank."""


class Serial:
    """The communicator of a lone process."""

    rank = 0
    size = 1

    def allgather(self, value: Any, /) -> list[Any]:
        """The value, in a list."""
        return [value]

    def allreduce(self, value: Any, /) -> Any:
        """The value itself."""
        return value

    def scatter(self, values: Any, /) -> Any:
        """The list's only entry."""
        return values[0]

    gather = allgather
    bcast = allreduce


def total(comm: Communicator, values: ArrayLike) -> Array:
    """The elementwise sum over the ranks."""
    return np.asarray(values if comm.size == 1 else comm.allreduce(np.asarray(values)))


def largest(comm: Communicator, values: ArrayLike) -> Array:
    """The elementwise maximum over the ranks."""
    return np.max(comm.allgather(values), axis=0)


@contextmanager
def collective(comm: Communicator) -> Iterator[None]:
    """Raise on every rank if the block fails on any. The block itself must not communicate."""
    failure: Exception | None = None
    message = None
    try:
        yield
    except Exception as error:
        failure = error
        ours = isinstance(error, HDGPGDError)
        message = str(error) if ours else f"{type(error).__name__} on rank {comm.rank}: {error}"
    first = next((each for each in comm.allgather(message) if each is not None), None)
    if failure is not None and (comm.size == 1 or (ours and message == first)):
        raise failure
    if first is not None:
        raise HDGPGDError(first) from failure


def on_root[T](comm: Communicator, task: Callable[..., T], *arguments: Any) -> T:
    """Run `task` on rank 0, and give every rank its result or its error."""
    result = None
    with collective(comm):
        if comm.rank == 0:
            result = task(*arguments)
    return comm.bcast(result)


def gathered(comm: Communicator, keys: Array, *arrays: Array) -> list[Array]:
    """The `keys` and the rows of all ranks, in the order of the keys, on rank 0. Others get []."""
    whole = [*map(np.concatenate, zip(*comm.gather((keys, *arrays)) or (), strict=True))]
    return [each[whole[0].argsort()] for each in whole]


def group_size(numbers: int) -> int:
    """How many arrays of this many `numbers` to handle at once.

    Work arrays then stay in cache, and the allocator reuses them. It would take larger ones anew
    from the system each time, which can cost more than the arithmetic on them.
    """
    return max(_WORK_NUMBERS // max(numbers, 1), 1)


def slices(count: int, size: int) -> list[slice]:
    """Slices that cover `count` items in order, with `size` in each, or at least one."""
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def spread(
    comm: Communicator, task: Callable[[Array], tuple[Array, ...]], items: Array
) -> tuple[Array, ...]:
    """`task(items)`, whose results have a row for each item, with the work shared by the ranks."""
    share, results = np.array_split(items, comm.size)[comm.rank], None
    with collective(comm):
        results = task(share) if len(share) else None
    return tuple(map(np.concatenate, zip(*filter(None, comm.allgather(results)), strict=True)))


def agreed(comm: Communicator, what: str, task: Callable[[], Array]) -> Array:
    """The result of `task`, refused unless it is the same on every rank."""
    with collective(comm):
        result = task()
    require_same(comm, what, result)
    return result


def require_same(comm: Communicator, what: str, *arrays: Array) -> None:
    """Refuse arguments that differ between ranks, whose answers would otherwise be mixed."""
    if comm.size > 1:
        digests = [hashlib.sha256(np.ascontiguousarray(each)).digest() for each in arrays]
        if any(each != digests for each in comm.allgather(digests)):
            raise HDGPGDError(
                f"The ranks gave different {what}. Give the same on every rank, and seed any "
                "random numbers. A loaded model is serial, so each rank may ask it what it likes."
            )


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread, because ranks otherwise fight over the cores."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield
