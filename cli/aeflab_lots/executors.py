"""Where a lot's chips are calibrated: any ``concurrent.futures.Executor``, on local processes or a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import TypeVar

from aeflab.errors import AbortedError, AeflabError, InputError

MOST_WORKERS = 61  # Windows waits on no more processes than this
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_MOST_DEATHS_IN_A_ROW = 3

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Pool:
    executor: Executor
    workers: int
    deaths: tuple[type[Exception], ...] = (BrokenExecutor,)
    """What a job's future raises when a worker died under it."""


OpenPool = Callable[[], AbstractContextManager[Pool]]


@contextmanager
def local_pool(workers: int | None = None) -> Iterator[Pool]:
    """Fresh processes, as on Windows. Each has one BLAS thread, so that sums round alike however many there are."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = workers or min(usable, MOST_WORKERS)
    before = {name: os.environ.get(name) for name in _THREAD_VARIABLES}
    # A worker has loaded NumPy before any code of ours runs in it, so it has to inherit these.
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    executor = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield Pool(executor, workers)
    finally:
        executor.shutdown(cancel_futures=True)
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def _start_worker() -> None:
    def end_with_parent() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


@contextmanager
def dask_pool(address: str) -> Iterator[Pool]:
    try:
        import distributed
    except ImportError:
        raise InputError('a lot on a cluster needs Dask. In the aeflab folder, run: pip install ".[dask]"') from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}). Start it, or check the address.") from None
    with client:
        if not (threads := sum(client.nthreads().values())):
            raise InputError(f"the Dask cluster at {address} has no workers. Start some, then run the lot again.")
        yield Pool(client.get_executor(pure=False), threads, (distributed.KilledWorker,))


def each_result(
    open_pool: OpenPool, job: Callable[[int], _Result], seeds: Iterable[int]
) -> Generator[tuple[int, _Result | None], None, None]:
    """Each seed with its result, as they finish. The result is None if the job kills its worker even when run alone."""
    waiting, deaths = deque(seeds), 0
    while waiting:
        suspects: list[int] = []
        for finished in _until_a_death(open_pool, job, waiting, suspects):
            deaths = 0
            yield finished
        for seed in suspects:
            killers: list[int] = []
            yield from _until_a_death(open_pool, job, deque([seed]), killers)
            deaths = deaths + 1 if killers else 0
            if deaths >= _MOST_DEATHS_IN_A_ROW:
                raise AeflabError(
                    "the workers keep dying. Check the free memory, or use fewer workers. "
                    'A script must start its lot under: if __name__ == "__main__":'
                )
            if killers:
                yield seed, None


def _until_a_death(
    open_pool: OpenPool, job: Callable[[int], _Result], waiting: deque[int], suspects: list[int]
) -> Iterator[tuple[int, _Result]]:
    with open_pool() as pool:
        running: dict[Future[_Result], int] = {}
        while running or (waiting and not suspects):
            # No more than there are workers, so that a stop waits for one chip at most.
            while waiting and not suspects and len(running) < pool.workers:
                seed = waiting.popleft()
                try:
                    running[pool.executor.submit(job, seed)] = seed
                except pool.deaths:
                    suspects.append(seed)
            # Without a timeout, Windows does not let Ctrl-C into the wait.
            for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                seed = running.pop(future)
                try:
                    result = future.result()
                except pool.deaths:
                    suspects.append(seed)
                except AbortedError:
                    raise
                except Exception as error:
                    raise AeflabError(
                        f"the workers could not run seed {seed}: {error!r}. Check that they are up and have this "
                        "version of aeflab, then run the lot again to resume it."
                    ) from error
                else:
                    yield seed, result
