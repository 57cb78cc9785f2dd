"""Real Dask processes on this machine's loopback address."""

import json
import logging
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from symid.batches.cluster import ClusterError, results_from

dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
pytestmark = pytest.mark.skipif(os.name == "nt", reason="processes are stopped with POSIX signals")

LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
ABSENT = "raise ModuleNotFoundError('No module named symid')"


@pytest.fixture
def cluster(tmp_path):
    """Starts processes. `symid` is the text of a package that takes symid's place in one."""
    processes = []

    def start(kind, *arguments, symid=None, **environment):
        (folder := tmp_path / f"process-{len(processes)}").mkdir()
        if symid:
            (folder / "symid.py").write_text(symid)
        command = [sys.executable, "-m", f"distributed.cli.dask_{kind}", *LOCAL, *arguments]
        processes.append(subprocess.Popen(command, cwd=folder, env=os.environ | environment, stderr=subprocess.DEVNULL))
        return processes[-1]

    def scheduler(**options):
        file = tmp_path / "scheduler.json"
        process = start("scheduler", "--port", "0", "--scheduler-file", file, **options)
        while not (file.exists() and file.read_text().endswith("}")):
            assert process.poll() is None
            time.sleep(0.05)
        return process, json.loads(file.read_text())["address"]

    def worker(address, **options):
        return start("worker", address, "--no-nanny", "--nthreads", "1", **options)

    yield SimpleNamespace(scheduler=scheduler, worker=worker)
    for process in processes:
        process.kill()
        process.wait()


def results(client, run, chunks):
    return dict(results_from(client, SimpleNamespace(run=run), enumerate(chunks)))


def waiting_for_workers(seconds):
    return dask.config.set({"distributed.scheduler.no-workers-timeout": seconds})


def test_a_scheduler_without_symid_is_named(cluster, cli):
    _, address = cluster.scheduler(symid=ABSENT)
    done = cli("sweep", "first_order", "--signal", "step", "--samples", 20, "--dt", 1, "--scheduler", address)
    assert done.status == 2 and f"scheduler at {address} cannot import symid" in done.err


def test_workers_that_cannot_do_the_work_are_named(cluster):
    _, address = cluster.scheduler(DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="0")
    with distributed.Client(address, set_as_default=False) as client:
        with waiting_for_workers(0.1), pytest.raises(ClusterError, match="no working worker"):
            results(client, abs, [-1])
        for text, message in (("__version__ = '0.0.1'", "has symid 0.0.1"), (ABSENT, "cannot import symid")):
            worker = cluster.worker(address, symid=text)
            client.wait_for_workers(1, timeout=120)
            with pytest.raises(ClusterError, match=f"worker at tcp://127.0.0.1:.* {message}"):
                results(client, abs, [-1])
            worker.kill()
            while client.nthreads():
                time.sleep(0.05)
        # This one joins when the chunks are already waiting.
        worker = cluster.worker(address, symid=ABSENT)
        with waiting_for_workers(120), pytest.raises(ClusterError, match="cannot import symid"):
            results(client, abs, [-1])
        worker.kill()
        worker.wait()
        cluster.worker(address)
        with waiting_for_workers(120):
            assert results(client, abs, range(0, -30, -1)) == {k: k for k in range(30)}
        with pytest.raises(ClusterError, match="failed on the Dask cluster with TypeError"):
            results(client, abs, ["text"])
        with pytest.raises(ClusterError, match="died on one chunk"):
            results(client, os._exit, [1])


def test_a_lost_scheduler_ends_a_sweep_whose_store_then_resumes(cluster, cli, tmp_path, monkeypatch, caplog):
    scheduler, address = cluster.scheduler()
    cluster.worker(address)

    @contextmanager
    def kill_after_a_chunk(_):
        yield lambda _: scheduler.kill()

    sweep = ["sweep", "first_order", "--signal", "step", "--samples", 20, "--dt", 1, "--vary", "K=1:2:400"]
    stored = [*sweep, "--chunk-size", 8, "--store", tmp_path / "store"]
    with monkeypatch.context() as patch, waiting_for_workers(120):
        patch.setattr("symid.cli.sweep.progress", kill_after_a_chunk)
        patch.setattr(logging.getLogger("distributed.client"), "handlers", [caplog.handler])
        done = cli(*stored, "--scheduler", address)
    assert not caplog.records
    assert done.status == 2 and "was lost" in done.err and "same command to resume" in done.err
    assert len(done.err.splitlines()) == 1 and list((tmp_path / "store").glob("chunk-*"))
    assert cli(*stored).out == cli(*sweep).out


def test_a_scheduler_that_falls_silent_is_lost(cluster):
    scheduler, address = cluster.scheduler()

    def chunks():
        scheduler.send_signal(signal.SIGSTOP)
        yield 1

    with distributed.Client(address, set_as_default=False) as client:
        with dask.config.set({"distributed.comm.timeouts.connect": 3}), pytest.raises(ClusterError, match="was lost"):
            results(client, abs, chunks())
        scheduler.send_signal(signal.SIGCONT)


def test_a_server_that_never_answers_is_given_up(cli, monkeypatch):
    monkeypatch.setattr("symid.cli.batches._SECONDS_TO_CONNECT", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        done = cli("sweep", "first_order", "--signal", "step", "--samples", 20, "--dt", 1, "--scheduler", address)
    assert done.status == 2 and f"--scheduler {address}: cannot connect" in done.err
