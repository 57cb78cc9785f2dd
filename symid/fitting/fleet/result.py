"""All fits of a fleet: as a table, as JSON, and as a summary of their spread."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, get_args

import numpy as np

from symid.arrays import robust_std
from symid.errors import listed
from symid.fitting.fleet.rows import Row
from symid.results.estimates import UNDETERMINED, Estimate
from symid.results.summary import Result, Summary, Table, rounded
from symid.results.verdict import Grade
from symid.spec.model import Model

if TYPE_CHECKING:
    import pandas as pd

_OWN_COLUMNS = ("record", "converged", "closer_look", "tolerance_met", "iterations", "reason", "notes", "grade")
_TIMES_THE_USUAL_ERROR = 3
_MOST_LISTED = 10


@dataclass(frozen=True, repr=False, eq=False)
class Fleet(Result):
    model: Model
    names: Sequence[Any]
    rows: Sequence[Row]

    @cached_property
    def _quantities(self) -> dict[str, str]:
        """What any record has an estimate of, with its unit there. Conditions may give each record its own."""
        found: dict[str, str] = {}
        for row in self.rows:
            for name, estimate in row.estimates.items():
                found.setdefault(name, estimate.unit)
        stated = {it.name: it.unit for it in self.model.unknowns} | dict.fromkeys(self.model.derived, "")
        return {name: found[name] for name in stated if name in found} | found or stated

    def _scores(self, output: str, key: str) -> list[float]:
        return [row.scores[output][key] if output in row.scores else math.nan for row in self.rows]

    @cached_property
    def reasons(self) -> list[list[str]]:
        """For a closer look at each record: its own, and an error far above the fleet's."""
        found, converged = [row.reasons for row in self.rows], np.array([row.converged for row in self.rows])
        for output in self.model.outputs:
            errors, fits = (np.array(self._scores(output.name, key)) for key in ("rmse", "fit_percent"))
            if (usable := converged & np.isfinite(errors) & np.isfinite(fits)).sum() < 5:
                continue
            with np.errstate(all="ignore"):
                # Larger both in itself and beside the signal, since a larger signal may well have more noise.
                ratios = errors / np.median(errors[usable])
                is_far = np.minimum(ratios, (100 - fits) / np.median(100 - fits[usable])) > _TIMES_THE_USUAL_ERROR
            for k in np.flatnonzero(usable & is_far & (fits < 99.99)):
                found[k].append(f"the error of '{output.name}' is {ratios[k]:.2g} times the fleet's median")
        return found

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        rows, nothing = self.rows, Estimate(math.nan, model_error=math.inf)
        columns: dict[str, Any] = {
            "record": list(self.names),
            "converged": [row.converged for row in rows],
            "closer_look": [bool(it) for it in self.reasons],
        }
        estimates = {name: [row.estimates.get(name, nothing) for row in rows] for name in self._quantities}
        for name, each in estimates.items():
            columns[f"parameter.{name}" if name in _OWN_COLUMNS else name] = [it.value for it in each]
        for key in ("stderr", "stderr_corrected"):
            columns |= {f"{key}.{name}": [getattr(it, key) for it in each] for name, each in estimates.items()}
        for end, key in enumerate(("low", "high")):
            columns |= {f"{key}.{name}": [it.interval[end] for it in each] for name, each in estimates.items()}
        for key in ("rmse", "fit_percent"):
            columns |= {f"{key}.{it.name}": self._scores(it.name, key) for it in self.model.outputs}
        columns |= {key: [getattr(row, key) for row in rows] for key in ("tolerance_met", "iterations")}
        columns |= {"reason": ["; ".join(it) for it in self.reasons], "notes": ["; ".join(row.notes) for row in rows]}
        columns["grade"] = [row.grade for row in rows]
        for name, each in estimates.items():
            columns[f"model_error.{name}"] = [it.model_error for it in each]
        table = pd.DataFrame(columns)
        table.attrs["units"] = self._quantities
        return table

    def spread(self) -> dict[str, dict[str, float]]:
        """Over the fits that converged and determine it. `between` is the spread beyond the error bars."""
        found = {}
        for name in self._quantities:
            each = (row.estimates[name] for row in self.rows if row.converged and name in row.estimates)
            pairs = [(it.value, it.stderr_corrected) for it in each if it.status != UNDETERMINED]
            values, errors = np.array(pairs).reshape(-1, 2).T
            if not len(values := values[np.isfinite(values)]):
                continue
            median, errors = float(np.median(values)), errors[np.isfinite(errors)]
            spread = robust_std(values - median) if len(values) > 1 else math.nan
            stderr = float(np.median(errors)) if len(errors) else math.nan
            between = math.sqrt(max(spread**2 - stderr**2, 0.0)) if math.isfinite(spread + stderr) else math.nan
            found[name] = {"median": median, "lowest": float(values.min()), "highest": float(values.max())}
            found[name] |= {"spread": spread, "stderr": stderr, "between": between}
        return found

    def to_dict(self) -> dict[str, Any]:
        fits = [
            {"record": name, "closer_look": bool(reasons), "reasons": reasons} | row.to_dict()
            for name, row, reasons in zip(self.names, self.rows, self.reasons, strict=True)
        ]
        return {
            "model": self.model.name,
            "converged": all(row.converged for row in self.rows),
            "fits": fits,
            "spread": self.spread(),
        }

    def summary(self) -> Summary:
        total, converged = len(self.rows), sum(row.converged for row in self.rows)
        marked = [k for k, reasons in enumerate(self.reasons) if reasons]
        marked.sort(key=lambda k: (self.rows[k].converged, self.rows[k].grade != "unreliable"))
        look = (
            f"{len(marked):,} deserve{'s' * (len(marked) == 1)} a closer look" if marked else "none needs a closer look"
        )
        header = ("Parameter", "Median", "Lowest", "Highest", "Spread", "Std error", "Between records", "Unit")
        spread = [
            (name, *list(it.values())[:3], *(rounded(x, 2) for x in list(it.values())[3:]), self._quantities[name])
            for name, it in self.spread().items()
        ]
        caption = (
            "Over the fits that converged and determine it. Spread is a standard deviation that ignores outliers, Std "
            "error is the median fit's, and Between records is the part of the spread that this does not explain."
        )
        grades = Counter(row.grade for row in self.rows)
        graded = listed(f"{grades[it]:,} {it}" for it in get_args(Grade) if grades[it])
        blocks: list[Table | str] = [
            f"{converged:,} of {total:,} converged, and {look}. Grades: {graded}.",
            Table(header, spread, caption),
        ]
        if total <= _MOST_LISTED:
            names = list(self._quantities)
            each = [
                (str(name), *(row.estimates[it].value if it in row.estimates else None for it in names))
                for name, row in zip(self.names, self.rows, strict=True)
            ]
            blocks.append(Table(("Record", *names), each))
        warnings = [self._named(k, "; ".join(self.reasons[k])) for k in marked[:_MOST_LISTED]]
        if len(marked) > _MOST_LISTED:
            warnings.append(f"{len(marked) - _MOST_LISTED:,} more records deserve a closer look; --output lists all")
        notes = self._notes()
        return Summary(f"Fits of {self.model.name} to {total:,} records", blocks, [*warnings, *notes], notes=set(notes))

    def _notes(self) -> list[str]:
        """What several records share is said once."""
        alike: dict[str, list[str]] = {}
        for note in dict.fromkeys(note for row in self.rows for note in row.notes):
            alike.setdefault(note.partition(": ")[2] or note, []).append(note)
        return [first + f" (and so in {len(more):,} more)" * bool(more) for first, *more in alike.values()]

    def _named(self, number: int, text: str) -> str:
        name = str(self.names[number])
        return text if self.rows[number].failure and name in text.partition(": ")[0] else f"{name}: {text}"
