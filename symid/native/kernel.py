"""Native code where JAX expects its own: as a whole compiled function, or as one operation in a program of XLA's."""

import ctypes
import hashlib
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from symid.native import machine
from symid.native.code import Untranslatable
from symid.native.executable import Executable, ObjectCode
from symid.native.translation import translated


def is_wanted(platform: str) -> bool:
    """Return whether programs for this kind of device are native. `SYMID_ONE_KERNEL=0` leaves all to XLA."""
    return platform == "cpu" and machine.is_supported() and os.environ.get("SYMID_ONE_KERNEL") != "0"


def object_code(program: Any) -> ObjectCode:
    """Return the machine code of a closed jaxpr, or raise `Untranslatable`."""
    try:
        body, declarations, scratch = translated(program)
    except (LookupError, AttributeError, TypeError, ValueError, RecursionError) as error:
        # A later JAX may change what its primitives look like.
        raise Untranslatable(f"{type(error).__name__}: {error}") from error
    arguments, results = (
        tuple((tuple(it.shape), it.dtype.name) for it in avals) for avals in (program.in_avals, program.out_avals)
    )
    return ObjectCode(
        machine.object_file(body, declarations, len(arguments), len(results)), arguments, results, scratch
    )


class NativeFunction:
    """A compiled function of trees of arrays, whose results are numpy's. `results` is the structure of those."""

    def __init__(self, compiled: ObjectCode, results: Any) -> None:
        self.executable, self.results = Executable(compiled), results

    @classmethod
    def of(cls, traced: Any) -> "NativeFunction":
        """Return the function that `jax.jit(...).trace` has traced, or raise `Untranslatable`."""
        return cls(object_code(traced.jaxpr), jax.tree.structure(traced.out_info))

    def __call__(self, *arguments: Any, frozen: bool = False) -> Any:
        return self.results.unflatten(self.executable(*jax.tree.leaves(arguments), frozen=frozen))


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` as one operation, which is native code on a CPU and the function itself elsewhere.

    Under `vmap` it is the kernel of the mapped function. Its derivatives run on XLA, so callers give their own.
    """
    if not is_wanted("cpu"):
        return function

    def called(*arguments: Any) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        # Machine code cannot close over values that are yet to be computed.
        is_closed = not any(isinstance(it, jax.core.Tracer) for it in program.consts)
        results = (_kernel.bind if is_closed else _on_xla)(*jax.tree.leaves(arguments), jaxpr=program)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return called


def _on_xla(*arguments: Any, jaxpr: Any) -> Sequence[Any]:
    return jaxpr_as_fun(jaxpr)(*arguments)  # type: ignore[no-any-return]


def _mapped(arguments: Sequence[Any], axes: Sequence[int | None], *, jaxpr: Any) -> tuple[Any, list[int]]:
    results = kernel(jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes)))(*arguments)
    return results, [0] * len(results)


def _differentiated(arguments: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Any) -> Any:
    moving = {k: tangent for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def of_moving(changed: dict[int, Any]) -> Sequence[Any]:
        return _on_xla(*(changed.get(k, it) for k, it in enumerate(arguments)), jaxpr=jaxpr)

    return jax.jvp(of_moving, ({k: arguments[k] for k in moving},), (moving,))


# XLA's programs may call these at any later time, so they are never unloaded.
_registered: dict[str, Executable] = {}
_lock = threading.Lock()


def _on_cpu(*arguments: Any, jaxpr: Any) -> Sequence[Any]:
    try:
        name, scratch = _target(object_code(jaxpr))
    except Untranslatable:
        return _on_xla(*arguments, jaxpr=jaxpr)
    shapes = [jax.ShapeDtypeStruct(it.shape, it.dtype) for it in jaxpr.out_avals]
    return jax.ffi.ffi_call(name, [*shapes, jax.ShapeDtypeStruct((scratch,), np.uint8)])(*arguments)[:-1]


def _target(compiled: ObjectCode) -> tuple[str, int]:
    """Return the name under which XLA knows the code, and its bytes of scratch.

    The name is a digest of the code, so a program from JAX's persistent cache can never call any other.
    """
    name = f"symid_{hashlib.sha256(compiled.code).hexdigest()[:32]}"
    with _lock:
        if name not in _registered:
            executable = Executable(compiled)
            handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(executable.handler)
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
            _registered[name] = executable
    return name, compiled.scratch


_kernel = Primitive("native_kernel")
_kernel.multiple_results = True
# From JAX 0.12 on, a call of a jaxpr with composite primitives is taken to need a rule for writing them out.
_kernel.is_high = lambda *arguments, jaxpr: False  # type: ignore[method-assign]
_kernel.def_impl(_on_xla)
_kernel.def_abstract_eval(lambda *arguments, jaxpr: jaxpr.out_avals)
ad.primitive_jvps[_kernel] = _differentiated
batching.primitive_batchers[_kernel] = _mapped
mlir.register_lowering(_kernel, mlir.lower_fun(_on_xla, multiple_results=True))
mlir.register_lowering(_kernel, mlir.lower_fun(_on_cpu, multiple_results=True), platform="cpu")
