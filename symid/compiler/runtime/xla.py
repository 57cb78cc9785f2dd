"""Everything that is specific to XLA's CPU back end."""

import contextlib
import math
import os
import re
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

# A kernel that XLA does not expect aborts the process, so the hook is used only on releases that passed the tests.
TRIED_VERSIONS = ("0.10.2",)
_in_kernel = ContextVar("in_kernel", default=False)
KERNEL_OPTIONS: dict[str, Any] = {
    # XLA hands large reductions to a library, which a kernel cannot call.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Level 3 unrolls the short loops over gradients before it can vectorise them.
    "xla_backend_optimization_level": 2,
    "xla_cpu_copy_insertion_use_region_analysis": True,
    # The widest that the processor has.
    "xla_cpu_prefer_vector_width": 512,
}
# Nor can a kernel share a large operation among threads. This is for programs that never run in a user's own `jit`.
ONE_THREAD: dict[str, Any] = KERNEL_OPTIONS | {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # The newer emitters take twice as long over the hundreds of small operations around a kernel.
    "xla_cpu_use_fusion_emitters": False,
}
_LIBRARY_SIZE = 1024
_UNROLLED_SIZE = 6
_REDUCED = re.compile(r"stablehlo\.reduce\(.*?: \(tensor<([0-9x]+)x[a-z]")


def has_one_kernel(platform: str) -> bool:
    """`SYMID_ONE_KERNEL` turns the hook off with 0, and on with 1 for a release of JAX that is yet to be tried."""
    tried = jax.__version__ in TRIED_VERSIONS and jaxlib.__version__ in TRIED_VERSIONS
    wanted = {"0": False, "1": True}.get(os.environ.get("SYMID_ONE_KERNEL", ""), tried)
    return platform == "cpu" and set_xla_metadata is not None and wanted


def unfused(function: Callable[..., Any]) -> Callable[..., Any]:
    """Inside a kernel, keep XLA from fusing `function` into its users, which would compute it again for each."""
    inner = jax.jit(function, inline=not _in_kernel.get())
    return (lambda *arguments: set_xla_metadata(inner(*arguments), inlineable="false")) if _in_kernel.get() else inner


def packed(constants: Any) -> Callable[[], Any]:
    """A function that gives the list or dict `constants` of equal arrays back, to be called inside a loop.

    In a kernel they travel as one array, because a loop pays in every pass for each array that it reads.
    """
    named = isinstance(constants, dict)
    if not (_in_kernel.get() and constants):
        return lambda: constants
    whole = jnp.stack(list(constants.values()) if named else constants)
    return lambda: dict(zip(constants, jnp.unstack(whole), strict=True)) if named else jnp.unstack(whole)


def skip_zeros(zeros: set[int] | None, term: Any) -> Any:
    """A term of a sum of vectors, whose entries at `zeros` are known to be zero.

    A kernel unrolls the loop over a short vector, and then drops the addition of -0.0, though not that of 0.0.
    """
    if not (zeros and _in_kernel.get() and np.ndim(term) == 1 and len(term) <= _UNROLLED_SIZE):
        return term
    bits = sum(1 << place for place in zeros if place < len(term))
    return jnp.where((bits >> jnp.arange(len(term))) & 1 == 1, -0.0, term)


def one_kernel(function: Callable[..., tuple[Any, Any]]) -> Callable[..., tuple[Any, Any]]:
    """Have XLA compile `function`, loops included, as one native function. Its second result is a small array,
    which the program must use.

    Otherwise the CPU runtime dispatches each small operation of a loop body by itself. The hook is
    experimental. It fails on LAPACK calls, callbacks and scatters, so the compiler uses none.
    """

    def marked(*arguments: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(arguments)
        shapes: list[tuple[int, ...]] = []

        # XLA aborts the process if the kernel has an argument that it does not use. So empty arrays
        # are left out, and one entry of every other argument is returned and then dropped.
        def kernel(*passed: Any) -> tuple[Any, Any]:
            remaining = iter(passed)
            whole = [next(remaining) if np.size(leaf) else jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
            outside = _in_kernel.set(True)
            try:
                result, vector = function(*jax.tree.unflatten(tree, whole))
            finally:
                _in_kernel.reset(outside)
            shapes.append(vector.shape)
            return result, jnp.append(vector, jnp.array([leaf.ravel()[0] for leaf in passed], vector.dtype))

        # In a user's program an argument may be a constant, or the twin of another. Without the barrier XLA would
        # see that, and use the constant or the twin in the argument's place.
        passed = jax.lax.optimization_barrier([jnp.asarray(leaf) for leaf in leaves if np.size(leaf)])
        result, vector = set_xla_metadata(jax.jit(kernel)(*passed), xla_cpu_small_call="true", inlineable="false")
        return result, vector[: -len(passed)].reshape(shapes[0])

    return marked


def compile_ahead(
    function: Callable[..., Any],
    arguments: Any,
    kernel: bool,
    around: Callable[[Any], Any] = lambda function: function,
    options: dict[str, Any] = KERNEL_OPTIONS,
) -> tuple[Any, bool]:
    """The compiled function, and whether the kernel compiles without options, as it must in a user's own `jit`.

    `around` adds the work that stays outside the kernel.
    """
    if kernel:
        lowered = jax.jit(around(one_kernel(function))).lower(*arguments)
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options), options is KERNEL_OPTIONS and not _has_large_sum(lowered)
    return jax.jit(around(function)).lower(*arguments).compile(), False


def options_around_kernels(is_cpu: bool) -> dict[str, Any] | None:
    return ONE_THREAD if is_cpu and has_one_kernel("cpu") else None


def on_target(function: Callable[..., Any], is_cpu: bool, options: bool) -> Callable[..., Any]:
    """`function` as a kernel, where one will compile. With `options`, the program is compiled with `ONE_THREAD`."""
    if not (is_cpu and has_one_kernel("cpu")):
        return function
    kernel = jax.jit(one_kernel(function))

    @cache
    def compiles(shapes: tuple[Any, ...], tree: Any) -> bool:
        return options or _compiles_anywhere(kernel.lower(*jax.tree.unflatten(tree, shapes)))

    def checked(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tuple(jax.ShapeDtypeStruct(it.shape, it.dtype) for it in leaves)
        return (kernel if compiles(shapes, tree) else function)(*arguments)

    return checked


def _compiles_anywhere(lowered: Any) -> bool:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        return not _has_large_sum(lowered) and bool(lowered.compile())
    return False


def _has_large_sum(lowered: Any) -> bool:
    return any(math.prod(map(int, it.split("x"))) >= _LIBRARY_SIZE for it in _REDUCED.findall(lowered.as_text()))
