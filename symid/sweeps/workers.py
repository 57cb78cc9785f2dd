"""Running a sweep's chunks: on this machine's cores and devices, or on a Dask cluster."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any

from symid.arrays import Array
from symid.sweeps.plan import Plan, devices_of

Members = Callable[[int], Array]


def on_this_machine(plan: Plan, members: Members, numbers: Sequence[int]) -> Iterator[tuple[int, Array]]:
    """Several devices share each chunk. One CPU device runs a loop on one core, so there each core takes a chunk."""
    devices = devices_of(plan.device)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    pool = ThreadPoolExecutor(cores if len(devices) == 1 and devices[0].platform == "cpu" else 1)
    try:
        yield from pool.map(lambda number: (number, plan.run(members(number))), numbers)
    finally:
        pool.shutdown(cancel_futures=True)


def on_cluster(client: Any, plan: Plan, members: Members, numbers: Sequence[int]) -> Iterator[tuple[int, Array]]:
    """Dask runs the chunks of a lost worker again elsewhere."""
    from distributed import as_completed

    # As a task, unlike scattered data, the plan outlives the workers that hold it.
    shared = client.submit(_same, plan, pure=False)
    waiting, running = iter(numbers), as_completed(loop=client.loop)
    try:
        for number in islice(waiting, 8 + 4 * sum(client.nthreads().values())):
            running.add(client.submit(_run, shared, number, members(number), pure=False))
        for future in running:
            yield future.result()
            for number in islice(waiting, 1):
                running.add(client.submit(_run, shared, number, members(number), pure=False))
    finally:
        running.clear()


def _same(plan: Plan) -> Plan:
    return plan


def _run(plan: Plan, number: int, members: Array) -> tuple[int, Array]:
    return number, plan.run(members)
