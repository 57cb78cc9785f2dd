"""The two ways into a compiled program: directly with a table of pointers, and from XLA's foreign function interface.

Both take the arguments, then the results, and last the scratch memory.
"""

DIRECT, FROM_XLA = "symid_run", "symid_handler"

# Byte offsets in the structures of XLA's `ffi/api/c_api.h`, which only ever grow at their ends.
_EXTENSION, _EXTENSION_TYPE, _METADATA, _IS_METADATA = 8, 8, 24, 1
_MAJOR_VERSION, _MINOR_VERSION, _TRAITS = 24, 28, 32
_ARGUMENTS, _RESULTS, _DATA = 72, 112, 24
# The version of that interface which the handler is written for.
_VERSION = (0, 3)

# Numbers below the smallest normal one are taken as zero, as XLA does. Some processors are a hundred times slower on
# them, and a decaying state ends there. For each kind of processor: declarations, setting the mode, and restoring it.
_FLUSH_TO_ZERO = {
    "x86": (
        "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)",
        """%old = alloca i32
           %new = alloca i32
           call void @llvm.x86.sse.stmxcsr(ptr %old)
           %mode = load i32, ptr %old
           %flushing = or i32 %mode, u0x8040
           store i32 %flushing, ptr %new
           call void @llvm.x86.sse.ldmxcsr(ptr %new)""",
        "call void @llvm.x86.sse.ldmxcsr(ptr %old)",
    ),
    "arm": (
        "declare i64 @llvm.aarch64.get.fpcr()\ndeclare void @llvm.aarch64.set.fpcr(i64)",
        """%mode = call i64 @llvm.aarch64.get.fpcr()
           %flushing = or i64 %mode, u0x1000000
           call void @llvm.aarch64.set.fpcr(i64 %flushing)""",
        "call void @llvm.aarch64.set.fpcr(i64 %mode)",
    ),
}


def module(body: str, declarations: str, arguments: int, results: int, triple: str) -> str:
    """Return the text of a whole module around a program's body."""
    names = [*(f"%argument{k}" for k in range(arguments)), *(f"%result{k}" for k in range(results)), "%scratch"]
    more, flush, restore = _FLUSH_TO_ZERO["x86" if triple.startswith("x86") else "arm"]
    from_table = "\n".join(_loaded(name, "%table", 8 * k) for k, name in enumerate(names))
    return f"""
        {declarations}
        {more}
        define internal void @body({", ".join(f"ptr noalias {name}" for name in names)}) noinline nounwind #0 {{
            {body}
            ret void
        }}
        define void @{DIRECT}(ptr %table) noinline nounwind {{
            {flush}
            {from_table}
            call void @body({", ".join(f"ptr {name}" for name in names)})
            {restore}
            ret void
        }}
        {_handler(arguments, results + 1)}
        attributes #0 = {{ "prefer-vector-width"="512" "min-legal-vector-width"="512" }}
    """


def _handler(arguments: int, results: int) -> str:
    """Return the function that XLA calls: once to ask for its version, and then with each call's buffers."""
    places = [*(("%arguments", k) for k in range(arguments)), *(("%results", k) for k in range(results))]
    table = "\n".join(
        f"""{_loaded(f"%buffer{k}", buffers, 8 * number)}
            {_loaded(f"%data{k}", f"%buffer{k}", _DATA)}
            {_stored(f"ptr %data{k}", "%table", 8 * k)}"""
        for k, (buffers, number) in enumerate(places)
    )
    return f"""
        define ptr @{FROM_XLA}(ptr %frame) nounwind {{
            %table = alloca [{len(places)} x ptr]
            {_loaded("%extension", "%frame", _EXTENSION)}
            %is_extended = icmp ne ptr %extension, null
            br i1 %is_extended, label %extended, label %call
        extended:
            {_loaded("%kind", "%extension", _EXTENSION_TYPE, "i32")}
            %is_question = icmp eq i32 %kind, {_IS_METADATA}
            br i1 %is_question, label %answer, label %call
        answer:
            {_loaded("%metadata", "%extension", _METADATA)}
            {_stored(f"i32 {_VERSION[0]}", "%metadata", _MAJOR_VERSION)}
            {_stored(f"i32 {_VERSION[1]}", "%metadata", _MINOR_VERSION)}
            {_stored("i32 0", "%metadata", _TRAITS)}
            ret ptr null
        call:
            {_loaded("%arguments", "%frame", _ARGUMENTS)}
            {_loaded("%results", "%frame", _RESULTS)}
            {table}
            call void @{DIRECT}(ptr %table)
            ret ptr null
        }}
    """


def _loaded(name: str, base: str, offset: int, kind: str = "ptr") -> str:
    return f"{name}.place = getelementptr i8, ptr {base}, i64 {offset}\n{name} = load {kind}, ptr {name}.place"


def _stored(value: str, base: str, offset: int) -> str:
    return f"{base}.{offset} = getelementptr i8, ptr {base}, i64 {offset}\nstore {value}, ptr {base}.{offset}"
