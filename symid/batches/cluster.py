"""Running a job's chunks on a Dask cluster, and noticing when the cluster cannot do the work."""

import asyncio
import operator
import pickle
import pkgutil
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from symid import __version__
from symid.errors import SymidError

K = TypeVar("K")

# Long enough for Dask to restart a worker. Dask's own setting for this comes first, but has no default.
_SECONDS_WITHOUT_WORKERS = 30
_SECONDS_BETWEEN_CHECKS = 1.0
# Only the standard library is needed to unpickle this, so a machine without symid can answer too.
_VERSION_THERE = partial(pkgutil.resolve_name, "symid:__version__")


class ClusterError(SymidError):
    """A cluster that cannot run the job, or cannot go on with it."""


def results_from(client: Any, job: Any, chunks: Iterator[tuple[K, Any]]) -> Iterator[tuple[K, Any]]:
    """Yield each chunk's key with its result. Dask runs the chunks of a lost worker again elsewhere."""
    from distributed.protocol.pickle import dumps

    watch = _Watch(client)
    watch.check()
    # As bytes, the job is opened inside a task. So the scheduler does not stall to import JAX, and a worker without
    # symid reports that instead of dying. As a task, unlike scattered data, it outlives the workers that hold it.
    run = watch.submit(pickle.loads, dumps(partial(_run, job, __version__)))
    running: dict[Future[Any], tuple[K, Any]] = {}
    try:
        while True:
            for key, chunk in islice(chunks, max(8 + 4 * watch.threads - len(running), 0)):
                task = watch.submit(operator.call, run, dumps(chunk))
                running[watch.fetch(task)] = key, task
            if not running:
                return
            finished = watch.first_finished(running)
            try:
                result = finished.result()
            except Exception as error:
                raise watch.explained(error) from None
            yield running.pop(finished)[0], result
    finally:
        # A traceback that is kept would otherwise keep these chunks running.
        for fetching, (_, task) in running.items():
            fetching.cancel()
            task.release()
        run.release()


class _Watch:
    """Raises a `ClusterError` where Dask would wait for ever, or fail in its own terms."""

    def __init__(self, client: Any) -> None:
        from dask import config
        from dask.utils import parse_timedelta

        if client.status != "running":
            raise ClusterError("the Dask client is not connected to a scheduler")
        self._client, self._scheduler = client, f"the Dask scheduler at {client.scheduler.address}"
        self._answer_seconds = parse_timedelta(config.get("distributed.comm.timeouts.connect"))
        self._worker_seconds = parse_timedelta(
            config.get("distributed.scheduler.no-workers-timeout", None) or _SECONDS_WITHOUT_WORKERS
        )
        self._loop = client.loop.asyncio_loop
        self._approved: set[str] = set()
        self._last_check = self._last_work = time.monotonic()
        self.threads = 0
        try:
            version = self._ask(client.run_on_scheduler, _VERSION_THERE)
        except ImportError as error:
            version = error
        _require_version(self._scheduler, version)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return self._client.submit(function, *arguments, pure=False)
        except Exception as error:
            raise self.explained(error) from error

    def fetch(self, task: Any) -> Future[Any]:
        """Return the task's coming result. Dask's own ways to wait for one cannot all be given a time limit."""

        async def gathered() -> Any:
            return await self._client.gather(task, asynchronous=True)

        return asyncio.run_coroutine_threadsafe(gathered(), self._loop)

    def first_finished(self, futures: Collection[Future[Any]]) -> Future[Any]:
        """Return one that is done, and check the cluster for as long as none is."""
        self._last_work = time.monotonic()
        while not (done := wait(futures, _SECONDS_BETWEEN_CHECKS, FIRST_COMPLETED).done):
            self.check()
        if time.monotonic() - self._last_check > _SECONDS_BETWEEN_CHECKS:
            # Workers may have joined, which need chunks too.
            self.check()
        return done.pop()

    def check(self) -> None:
        """Require that the scheduler answers, that new workers have this symid, and that some worker works."""
        working = self._ask(self._client.run_on_scheduler, partial(_working_threads, self._answer_seconds))
        for address in working.keys() - self._approved:
            self._approve(address)
        self.threads, self._last_check = sum(working.values()), time.monotonic()
        if working:
            self._last_work = self._last_check
        elif self._last_check - self._last_work > self._worker_seconds:
            raise ClusterError(
                f"{self._scheduler} has had no working worker for {self._worker_seconds:g} s. Start one, or see in "
                "the workers' logs why they stopped or paused. To wait longer, set for example "
                "DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT=1h"
            )

    def explained(self, error: BaseException) -> SymidError:
        """Return the error to raise for a task that failed, unless a check of the cluster raises a better one."""
        from distributed import KilledWorker

        if isinstance(error, SymidError):
            return error
        self.check()
        if isinstance(error, KilledWorker):
            return ClusterError(
                f"{error.allowed_failures + 1} Dask workers died on one chunk, the last at "
                f"{error.last_worker.address}. Their logs say why; if memory ran out, try a smaller chunk size"
            )
        return ClusterError(f"a chunk failed on the Dask cluster with {type(error).__name__}: {error}")

    def _approve(self, address: str) -> None:
        try:
            version = self._ask(partial(self._client.run, workers=[address], on_error="return"), _VERSION_THERE)
        except ClusterError:
            # It may be the worker that is silent. The next check tells.
            return
        if not isinstance(version[address], OSError):
            _require_version(f"the Dask worker at {address}", version[address])
            self._approved.add(address)

    def _ask(self, method: Callable[..., Any], function: Callable[..., Any]) -> Any:
        lost = ClusterError(f"{self._scheduler} was lost: it has stopped, or does not answer")
        if self._client.status != "running":
            raise lost
        try:
            return self._client.sync(partial(method, function), callback_timeout=self._answer_seconds)
        except ImportError:
            raise
        except Exception as error:
            # Dask has many errors for a connection that breaks, according to the moment.
            raise lost from error


def _require_version(machine: str, version: str | BaseException, wanted: str = __version__) -> None:
    if version != wanted:
        found = f"has symid {version}" if isinstance(version, str) else f"cannot import symid ({version})"
        raise ClusterError(f"{machine} {found}; install symid {wanted} there, with its cluster extra")


def _working_threads(silence: float, dask_scheduler: Any) -> dict[str, int]:
    """Return the threads of each worker that was heard in the last `silence` seconds, unless it is paused and idle."""
    return {
        address: worker.nthreads
        for address, worker in dask_scheduler.workers.items()
        if time.time() - worker.last_seen < silence and (worker in dask_scheduler.running or worker.executing)
    }


def _run(job: Any, version: str, chunk: bytes) -> Any:
    # A worker that has just joined may get a chunk before it has been checked.
    _require_version("a Dask worker", __version__, version)
    return job.run(pickle.loads(chunk))
