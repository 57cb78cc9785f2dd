"""The process of the global test: a pickled question on standard input, pickled findings on standard output."""

import faulthandler
import os
import pickle
import sys
import threading
from contextlib import suppress

from symid.identifiability.uniqueness.verdicts import findings

_MOST_BYTES = 4 * 2**30
_GRACE_SECONDS = 2


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def _limit_memory() -> None:
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES, _MOST_BYTES))


def main() -> None:
    system, asked, seed, seconds = pickle.load(sys.stdin.buffer)
    # A parent that dies closes the pipe. Should flint then hold the interpreter, this timer needs none.
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    faulthandler.dump_traceback_later(seconds + _GRACE_SECONDS, exit=True)
    _limit_memory()
    for finding in findings(system, asked, seed):
        pickle.dump(finding, sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
