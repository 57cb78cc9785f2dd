import json
import os
import tempfile
from types import SimpleNamespace

import pytest

from symid.cli import main

# Tests neither read nor fill the user's cache of compiled programs, unless a folder is given.
_CACHE = tempfile.TemporaryDirectory(prefix="symid-tests-")
os.environ.setdefault("SYMID_CACHE_DIR", _CACHE.name)
# Workers side by side only lose by the busy waiting of further BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def cli(capsys):
    """Run a command in this process. The answer has `status`, `out`, `err` and, with --json, `json`."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        parsed = json.loads(out, parse_constant=pytest.fail) if "--json" in arguments and out else None
        return SimpleNamespace(status=status, out=out, err=err, json=parsed)

    return run
