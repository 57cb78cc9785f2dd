"""Following names through the formulas that use them."""

from collections.abc import Callable, Iterable

# From a name to the names that are one step from it.
Uses = Callable[[str], Iterable[str]]


def reached(names: Iterable[str], uses: Uses) -> set[str]:
    """Return these names, and all that any number of steps lead to."""
    found = set(names)
    waiting = list(found)
    while waiting:
        new = set(uses(waiting.pop())) - found
        found |= new
        waiting += new
    return found
