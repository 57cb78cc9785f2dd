"""The errors that symid raises for bad input, and the wording they share."""

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real


class SymidError(ValueError):
    """Bad input. The message names the file, the place and the cause."""


class ModelError(SymidError):
    """A model that cannot be read or simulated as written."""


class DataError(SymidError):
    """Data that cannot be read, or that does not suit the model."""


class SimulationError(SymidError):
    """A model that cannot be simulated at the given parameter values."""


class InputWarning(UserWarning):
    """For what has no result to stand in. The command line prints it as a plain warning."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Text to append to a message about an unknown word: the nearest known one, or nothing."""
    names = list(known)
    near = [name for name in names if name.casefold() == word.casefold()]
    near = near or difflib.get_close_matches(word[:100], names, n=1)
    return f"; did you mean '{near[0]}'?" if near else ""


def listed(names: Iterable[str], last: str = "and") -> str:
    """Names as a phrase: `a, b and c`."""
    words = list(names)
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)


def require_choice(what: str, word: object, choices: Collection[str]) -> None:
    """Refuse a word that is not one of the choices, so that a typo never selects a default."""
    if not isinstance(word, str) or word not in choices:
        hint = did_you_mean(str(word), choices)
        raise SymidError(f"unknown {what} '{word}': choose {listed(choices, 'or') or 'nothing'}{hint}")


def whole_number(what: str, value: object, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise SymidError(f"{what} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


def finite_number(what: str, value: object, least: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not (math.isfinite(value) and float(value) >= least):
        limit = f" of at least {least:g}" if least > -math.inf else ""
        raise SymidError(f"{what} must be a finite number{limit}, not {value!r}")
    return float(value)
