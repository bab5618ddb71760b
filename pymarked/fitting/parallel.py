"""The one way in which model sets, starts, bootstraps and simulation studies run in parallel.

A task carries its own seed and sums in a fixed order, so where it runs never changes its result.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from pymarked._arguments import generator, whole_number
from pymarked.engine.threads import default_threads, thread_limit
from pymarked.errors import ArgumentError
from pymarked.fitting.progress import Progress

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# Processes take about this many seconds to start, so shorter work is finished where it began.
WORTH_PROCESSES = 6.0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """Our matrices are small, and BLAS threads would compete with our own."""
    return _controller().limit(limits=1, user_api="blas")


def seeds(seed: int | None, number: int) -> list[int]:
    """Independent seeds, of which the first ones do not depend on how many are asked for."""
    return generator(seed).integers(2**62, size=number).tolist()


@dataclass(frozen=True)
class Runner:
    workers: int | None = None  # None: a process per core, once the work proves long enough
    client: Any = None
    progress: bool = True

    def __post_init__(self) -> None:
        if self.workers is not None:
            whole_number(self.workers, "workers")
        if self.client is not None and not hasattr(self.client, "submit"):
            raise ArgumentError(
                f"client must be a dask.distributed.Client, not {type(self.client).__name__}."
            )

    def each(
        self, function: Callable[[_Item], _Result], items: Sequence[_Item], label: str
    ) -> Iterator[tuple[int, _Result]]:
        """Each item's position and result, as they finish."""
        progress = Progress(self.progress and len(items) > 1, "done")
        progress.stage(label, len(items))
        source = self._local if self.client is None else self._on_cluster
        try:
            for finished in source(function, items):
                progress.tick()
                yield finished
        finally:
            progress.close()

    def map(
        self, function: Callable[[_Item], _Result], items: Sequence[_Item], label: str
    ) -> list[_Result]:
        found = dict(self.each(function, items, label))
        return [found[k] for k in range(len(items))]

    def _local(self, function: Any, items: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        workers, done = self.workers or default_threads(), 0
        times: list[float] = []
        while done < len(items):
            left = len(items) - done
            # The first task also pays for loading kernels, so it is judged only if it was long.
            typical = np.mean(times[1:]) if done > 1 else sum(times) - WORTH_PROCESSES / 2
            if min(workers, left) > 1 and (self.workers or typical * left > WORTH_PROCESSES):
                break
            began = time.monotonic()
            with one_blas_thread():
                result = function(items[done])
            times.append(time.monotonic() - began)
            yield done, result
            done += 1
        if done < len(items):
            from joblib import Parallel, delayed

            pool = Parallel(min(workers, len(items) - done), return_as="generator_unordered")
            yield from pool(delayed(_alone)(function, k, items[k]) for k in range(done, len(items)))

    def _on_cluster(self, function: Any, items: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        from distributed import as_completed

        # Scattered data would die with its worker. As a task, the scheduler can make it again.
        shared = self.client.submit(_Sealed(function).open, pure=False)
        futures = [
            self.client.submit(_Sealed((k, item)).run, shared, pure=False)
            for k, item in enumerate(items)
        ]
        try:
            for future in as_completed(futures, loop=self.client.loop):
                yield future.result()
        finally:
            self.client.cancel(futures)


@dataclass(frozen=True, eq=False)
class _Sealed:
    """Hides a value from Dask, which would take apart any list, dict or dataclass it was given."""

    value: Any

    def open(self) -> Any:
        return self.value

    def run(self, function: Any) -> tuple[int, Any]:
        return _alone(function, *self.value)


def _alone(function: Any, position: int, item: Any) -> tuple[int, Any]:
    """A task beside others has one core, and starts no threads or processes of its own."""
    with one_blas_thread(), thread_limit(1):
        return position, function(item)
