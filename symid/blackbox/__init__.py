"""Models without equations: step tests, polynomial models and static curves. Nothing here loads JAX."""
