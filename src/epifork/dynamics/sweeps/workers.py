"""Runs numbered chunks on threads or on a Dask cluster, and hands each back as it is finished.

Only a few are under way at once, so memory follows the size of a chunk and not their number.
"""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any

from epifork.dynamics.sweeps.layout import Chunk
from epifork.model.errors import ComputationError, ModelError

Finished = Generator[tuple[int, Chunk], None, None]
_GLANCE = 0.2  # seconds; on Windows an interrupt is heard only between waits


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_threads(compute: Callable[[int, Callable[[], None]], Chunk], indices: Sequence[int], workers: int) -> Finished:
    """`compute(index, heartbeat)` must call `heartbeat` often: it raises once the results are no longer wanted."""
    abandoned = threading.Event()

    def heartbeat() -> None:
        if abandoned.is_set():
            raise CancelledError

    if min(workers, len(indices)) <= 1:
        yield from ((index, compute(index, heartbeat)) for index in indices)
        return
    pool, waiting = ThreadPoolExecutor(workers, "epifork"), iter(indices)
    running: dict[Any, int] = {}
    try:
        while True:
            for index in islice(waiting, 2 * workers - len(running)):
                running[pool.submit(compute, index, heartbeat)] = index
            if not running:
                return
            for future in wait(running, _GLANCE, FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def _connected(cluster: Any) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise ModelError("A cluster needs Dask. Install it with: pip install distributed") from None
    if isinstance(cluster, distributed.Client):
        yield cluster
        return
    if not isinstance(cluster, str) or not cluster.strip():
        raise ModelError("The cluster must be a Dask client, or its scheduler's address, such as tcp://HOST:8786.")
    try:
        client = distributed.Client(cluster, timeout=10, set_as_default=False)
    except ValueError:
        raise ModelError(f"'{cluster}' is not an address. Write the scheduler's, such as tcp://HOST:8786.") from None
    except OSError:
        raise ComputationError(f"No Dask scheduler answers at '{cluster}'. Start one with: dask scheduler") from None
    with client:
        yield client


def on_cluster(compute: Callable[[int], Chunk], indices: Sequence[int], cluster: Any) -> Finished:
    """`compute` is sent to the workers. Dask gives the chunks of a worker that dies to the others."""
    with _connected(cluster) as client:
        import distributed

        waiting = iter(indices)
        running: dict[Any, int] = {}
        try:
            while True:
                room = 4 * max(1, sum(client.nthreads().values())) - len(running)
                for index in islice(waiting, max(room, 0)):
                    running[client.submit(compute, index, pure=False)] = index
                if not running:
                    return
                with contextlib.suppress(TimeoutError):
                    distributed.wait(list(running), _GLANCE, "FIRST_COMPLETED")
                for future in [future for future in running if future.done()]:
                    yield running.pop(future), future.result()
        except ModuleNotFoundError as error:
            raise ComputationError(f"A worker lacks {error.name}. Install epifork on every worker.") from None
        except (distributed.KilledWorker, CancelledError, OSError, distributed.client.ClosedClientError) as error:
            raise ComputationError(f"The cluster failed during the sweep: {error}") from None
        finally:
            for future in running:
                future.release()
