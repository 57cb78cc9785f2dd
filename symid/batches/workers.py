"""Running a job's chunks: on this machine's cores and devices, or on a Dask cluster."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from itertools import islice
from typing import Any, Protocol, TypeVar

import jax
from jax.sharding import Mesh, PartitionSpec

from symid.batches.cluster import results_from
from symid.compiler.runtime.devices import cores, devices_for, devices_of
from symid.errors import require_choice

K = TypeVar("K")


class Job(Protocol):
    """It must survive pickling. `device` is "cpu" or "gpu"."""

    @property
    def device(self) -> str: ...

    def run(self, chunk: Any) -> Any: ...


class _Worker(threading.local):
    stopped: threading.Event | None = None


_worker = _Worker()


def platform_for(members: int, device: str | None, client: Any) -> str:
    """A cluster's machines are not this one, so there only the user can ask for a GPU."""
    if client is None:
        return str(devices_for(members, device)[0].platform)
    require_choice("device", device or "cpu", ("cpu", "gpu"))
    return device or "cpu"


def sharded(function: Callable[..., Any], devices: list[Any], by_member: tuple[bool, ...]) -> Callable[..., Any]:
    """`function` with the members, on the first axis of the arguments `by_member`, shared out among the devices."""
    members = PartitionSpec("members")
    specs = tuple(members if own else PartitionSpec() for own in by_member)
    return jax.shard_map(function, mesh=Mesh(devices, ("members",)), in_specs=specs, out_specs=members, check_vma=False)


def results(job: Job, chunks: Iterable[tuple[K, Any]], client: Any = None) -> Iterator[tuple[K, Any]]:
    """Each chunk's key with its result. Only a few chunks are taken ahead, so memory does not grow with the job."""
    return _on_this_machine(job, iter(chunks)) if client is None else results_from(client, job, iter(chunks))


def stop_if_cancelled() -> None:
    """For a chunk that takes long to call now and then, so that Ctrl-C need not wait for its end."""
    if _worker.stopped is not None and _worker.stopped.is_set():
        raise CancelledError


def _on_this_machine(job: Job, chunks: Iterator[tuple[K, Any]]) -> Iterator[tuple[K, Any]]:
    """Several devices share each chunk. One CPU device runs a loop on one core, so there each core takes a chunk."""
    threads = cores() if job.device == "cpu" and len(devices_of("cpu")) == 1 else 1
    stopped = threading.Event()
    pool = ThreadPoolExecutor(threads, initializer=lambda: setattr(_worker, "stopped", stopped))
    running: deque[tuple[K, Future[Any]]] = deque()
    try:
        while True:
            for key, chunk in islice(chunks, 2 * threads + 1 - len(running)):
                running.append((key, pool.submit(job.run, chunk)))
            if not running:
                return
            key, future = running.popleft()
            yield key, future.result()
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)
