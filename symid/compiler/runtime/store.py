"""Compiled programs on disk, so that a later run neither traces nor compiles.

A program's file name is a digest of everything it depends on, so a stale one is never found. Any
trouble with the folder or a file only means that the program is compiled again.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental import serialize_executable

from symid.errors import SymidError
from symid.files import write_atomically
from symid.native.executable import ObjectCode
from symid.native.kernel import NativeFunction, is_wanted

MOST_BYTES = 256_000_000
_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "optimistix", "sympy", "numpy", "llvmlite")
_DIGEST_BYTES = 32


def folder() -> Path | None:
    """`SYMID_CACHE_DIR`, or the user's cache folder. An empty `SYMID_CACHE_DIR` turns the store off."""
    chosen = os.environ.get("SYMID_CACHE_DIR", platformdirs.user_cache_dir("symid"))
    return Path(chosen) / "programs" if chosen else None


@functools.cache
def _environment() -> str:
    """The code, libraries and processor that a program was made by and for."""
    code = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        code.update(path.read_bytes())
    processor = platform.node()
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        processor = next((line for line in lines if line.startswith(("flags", "Features"))), processor)
    versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    return repr((code.hexdigest(), versions, sys.version, platform.machine(), processor, os.environ.get("XLA_FLAGS")))


def _path(key: Any, device: Any) -> Path | None:
    target = (device.platform, device.device_kind, device.id, jax.device_count())
    digest = hashlib.sha256(repr((key, _environment(), target)).encode())
    return root / f"{digest.hexdigest()}.program" if (root := folder()) else None


def fetch(key: Any, device: Any) -> Callable[..., Any] | None:
    """Return the program that was kept under this key, if there is a sound one."""
    if (path := _path(key, device)) is None:
        return None
    try:
        # A program is native code: only take one that this user wrote.
        if hasattr(os, "getuid") and path.stat().st_uid != os.getuid():
            return None
        content = path.read_bytes()
        digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if digest != _seal(path, payload):
            return None
        code, *trees = pickle.loads(payload)
        if isinstance(code, ObjectCode):
            program: Callable[..., Any] = NativeFunction(code, *trees)
        else:
            program = serialize_executable.deserialize_and_load(code, trees[0], trees[1], device.client, [device])
    except Exception:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return program


def discard(key: Any, device: Any) -> None:
    if path := _path(key, device):
        with contextlib.suppress(OSError):
            path.unlink()


def keep(key: Any, device: Any, program: Any) -> None:
    # A program of XLA's may call native code that a later process lacks. And one that JAX took from its own cache is
    # serialised without its machine code.
    is_native = isinstance(program, NativeFunction)
    is_incomplete = is_wanted(device.platform) or jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if (path := _path(key, device)) is None or (is_incomplete and not is_native):
        return
    with contextlib.suppress(OSError, SymidError, NotImplementedError, jax.errors.JaxRuntimeError):
        parts = (program.executable.compiled, program.results) if is_native else serialize_executable.serialize(program)
        payload = pickle.dumps(parts)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(path, _seal(path, payload) + payload)
        _evict(path.parent)


def _seal(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _evict(root: Path) -> None:
    """Drop the programs that were used longest ago until the rest fit."""
    files = sorted(((path.stat(), path) for path in root.glob("*.program")), key=lambda file: -file[0].st_mtime)
    size = 0
    for stat, path in files:
        size += stat.st_size
        if size > MOST_BYTES:
            path.unlink(missing_ok=True)
