"""From a translated program to an object file for the processor at hand, and from that to code that can be called."""

import functools
import itertools
import platform
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from symid.native import entries
from symid.native.code import Untranslatable

_numbers = itertools.count()


class Processor(NamedTuple):
    triple: str
    name: str
    features: str


@functools.cache
def host() -> Processor:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        # Some systems do not tell, and the processor's name then implies its features.
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def is_supported() -> bool:
    """Return whether programs can be built for this kind of machine. LLVM's linker for Windows is experimental."""
    return platform.system() != "Windows" and platform.machine().lower() in ("x86_64", "amd64", "aarch64", "arm64")


def object_file(
    body: str, declarations: str, arguments: int, results: int, processor: Processor | None = None
) -> bytes:
    """Return the machine code of a program and of its `entries`."""
    triple, name, features = processor or host()
    target = llvm.Target.from_triple(triple)
    machine = target.create_target_machine(name, features, opt=2, reloc="pic", codemodel="small")
    try:
        module = llvm.parse_assembly(
            entries.module(body, declarations, arguments, results, triple), llvm.create_context()
        )
        # LLVM would abort the process on a faulty module.
        module.verify()
    except RuntimeError as error:
        raise Untranslatable(f"LLVM refuses the program: {error}") from None
    module.triple, module.data_layout = triple, str(machine.target_data)
    # The text is vector code already, and needs only its variables put in registers. LLVM's whole pipeline took one to
    # three times as long as making the machine code, and made no benchmark more than 4 % faster.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return bytes(machine.emit_object(module))


@functools.cache
def _linker() -> Any:
    host()
    # The older linker may put code and constants too far apart in a large process, and then aborts it.
    return llvm.create_lljit_compiler(use_jit_link=True, suppress_errors=True)


def linked(code: bytes) -> Any:
    """Return the addresses of an object file's entries by name. The code is unloaded when that mapping is dropped."""
    builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
    for name in (entries.DIRECT, entries.FROM_XLA):
        builder.export_symbol(name)
    try:
        return builder.link(_linker(), f"program{next(_numbers)}")
    except RuntimeError as error:
        raise Untranslatable(f"the program cannot be linked: {error}") from None
