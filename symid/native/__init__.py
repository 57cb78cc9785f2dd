"""JAX programs as native code: jaxprs are translated into LLVM's language, and compiled for the processor at hand."""
