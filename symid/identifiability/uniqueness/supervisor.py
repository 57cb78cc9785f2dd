"""The global test in a process that can be stopped: a single call into flint can take hours."""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal

import sympy as sp

from symid.identifiability.systems.system import SmoothSystem
from symid.identifiability.uniqueness.proofs import Finding

Ending = Literal["finished", "out of time", "failed", "skipped"]

_LONGEST_WAIT = 1e6
_SECONDS_TO_EXIT = 2


def run_global_test(
    system: SmoothSystem, asked: Sequence[sp.Symbol], seed: int, seconds: float
) -> tuple[list[Finding], Ending]:
    """All that was proved in the time, and how the test ended."""
    seconds = min(seconds, _LONGEST_WAIT)
    question = pickle.dumps((system, asked, seed, seconds))
    # The worker imports what this process does, not what happens to lie in the current folder.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(_import_path()), "OPENBLAS_NUM_THREADS": "1"}
    try:
        worker = subprocess.Popen(
            [sys.executable or "", "-P", "-m", "symid.identifiability.uniqueness.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError:
        return [], "failed"
    found: list[Finding] = []

    def converse() -> None:
        assert worker.stdin and worker.stdout
        with suppress(EOFError, OSError, pickle.UnpicklingError), worker.stdout:
            worker.stdin.write(question)
            worker.stdin.flush()
            while True:
                found.append(pickle.load(worker.stdout))

    listener = threading.Thread(target=converse, daemon=True)
    try:
        listener.start()
        status = worker.wait(seconds)
    except subprocess.TimeoutExpired:
        status = None
    finally:
        worker.kill()
        worker.wait()
        listener.join(_SECONDS_TO_EXIT)
        with suppress(OSError):
            assert worker.stdin
            worker.stdin.close()
    return list(found), "out of time" if status is None else "failed" if status else "finished"


def _import_path() -> list[str]:
    home = os.fspath(Path(__file__).parents[3])
    return [*(entry for entry in sys.path if entry and isinstance(entry, str)), home]
