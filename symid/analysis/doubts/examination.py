"""All the checks on a method's residuals, in an order in which each rules out what it would be mistaken for."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from symid.analysis.doubts import features, sensors
from symid.analysis.doubts.case import Case, Observed
from symid.analysis.doubts.feedback import answers_at_once
from symid.analysis.doubts.inputs import Alternative, alternatives
from symid.analysis.doubts.regression import FITTED, Regression
from symid.arrays import Array

Signal = Callable[[Observed], Array]

# For each family of signals, the chance that noise alone passes for it.
_CHANCE = 0.004
# A drift that the fit can mostly absorb, as after one step, does much harm before it shows. So less evidence will do.
_MOSTLY_ABSORBED, _EAGERNESS = 0.6, 5
_FEWEST_ROWS = 12
_MOST_ROWS = 100_000
_MOST_INPUTS = 6
_MOST_FAULTS = 2
# A shift of the estimates, in standard errors, from which a 95 % interval covers under 88 %.
_HARMFUL = 0.8
_FAULTS = {
    "offset": "the residuals of '{output}' are not centred on zero",
    "drift": "the residuals of '{output}' drift with time",
    "dynamics": "the residuals of '{output}' follow {source}, as a missing lag or delay would make them",
    "nonlinearity": "the residuals of '{output}' are a nonlinear function of {source}",
    "shape": "the residuals of '{output}' vary smoothly with {source}, so the model has the wrong shape",
}


def doubts_of(case: Case, remedies: Mapping[str, str]) -> dict[str, str]:
    """For each doubt that has a remedy here, its evidence and that remedy."""
    found: dict[str, str] = {}
    others = list(alternatives(case))
    for output in dict.fromkeys(it.output for it in case.sandwich.series):
        for code, evidence in _about_output(case, output, others):
            if code in remedies and not case.allows(code, output):
                found.setdefault(code, f"{evidence[0].upper()}{evidence[1:]}. {remedies[code]}")
    return found


def _about_output(case: Case, output: int, others: Sequence[Alternative]) -> Iterator[tuple[str, str]]:
    for code, check in (("clipped", sensors.clipping), ("coarse", sensors.coarseness)):
        if not case.allows(code, output) and (evidence := check(case, output)):
            yield code, evidence
            return
    if outlying := sensors.outliers(case, output):
        yield "outliers", outlying
    if sum(len(it.rows) for it in case.sandwich.series if it.output == output) >= _FEWEST_ROWS:
        yield from _Patterns(case, output, others, bool(outlying)).faults()


def _input(number: int) -> Signal:
    return lambda record: record.inputs[:, number]


class _Patterns:
    """One output's residuals, regressed on every family of signals that could betray a fault."""

    def __init__(self, case: Case, output: int, others: Sequence[Alternative], has_outliers: bool) -> None:
        self.case, self.output, self.others = case, output, others
        sandwich = case.sandwich
        members = [k for k, it in enumerate(sandwich.series) if it.output == output]
        self.series = [sandwich.series[k] for k in members]
        self.count = min(total := sum(len(it.rows) for it in self.series), _MOST_ROWS)
        self.windows = [self._window(it.basis, len(it.rows) * self.count // total) for it in self.series]
        self.scales = [sandwich.scales[k][rows, None] for k, rows in zip(members, self.windows, strict=True)]
        residuals = [it.residuals[rows] / scale[:, 0] for it, rows, scale in self._pieces()]
        if has_outliers:
            limit = 4 * np.median(np.abs(np.concatenate(residuals)))
            residuals = [np.clip(it, -limit, limit) for it in residuals]
        self.residuals = residuals
        self.two_levels: list[str] = []
        # The inputs that move, as many as the rows can bear.
        moving = [i for i in range(len(case.inputs)) if np.ptp(self._all(_input(i))) > 0]
        self.inputs = moving[: min(_MOST_INPUTS, max(self.count // 40, 1))]
        self.is_coloured = output in sandwich.coloured
        self.chance = _CHANCE / len(case.outputs) / max(len(self.inputs), 1)
        # Under feedback, whatever looks ahead explains some of the noise itself.
        ahead = [*(f"future {i}" for i in self.inputs), *(it.code for it in others if case.predicts)]
        self.regression = Regression(residuals, self._families(), ahead)

    @staticmethod
    def _window(basis: Array, length: int) -> slice:
        """Of a long record, the stretch that says most about the unknowns."""
        if length >= len(basis):
            return slice(None)
        weights = np.append(0.0, np.cumsum(np.einsum("ij,ij->i", basis, basis)))
        first = int(np.argmax(weights[max(length, 1) :] - weights[: -max(length, 1)]))
        return slice(first, first + max(length, 1))

    def _pieces(self) -> Iterator[tuple]:
        return zip(self.series, self.windows, self.scales, strict=True)

    def _all(self, signal: Signal) -> Array:
        return np.concatenate([signal(self.case.records[it.record]) for it in self.series])

    def _normalised(self, signal: Signal) -> list[Array]:
        """For each record, the signal from the window's first row to its last, between -1 and 1 over all records."""
        everything = self._all(signal)
        low, high = np.nanmin(everything), np.nanmax(everything)
        parts = [signal(self.case.records[it.record])[self._span(k)] for k, it in enumerate(self.series)]
        return [np.nan_to_num((2 * part - low - high) / ((high - low) or 1.0)) for part in parts]

    def _span(self, k: int) -> slice:
        rows = self.series[k].rows[self.windows[k]]
        return slice(0 if self.windows[k] == slice(None) else int(rows[0]), int(rows[-1]) + 1)

    def _table(self, columns: Sequence[Sequence[Array]], most: int) -> list[Array]:
        """The columns at the measured rows, weighted as the residuals are."""
        tables = []
        for k, (it, window, scale) in enumerate(self._pieces()):
            rows = it.rows[window] - self._span(k).start
            weights = 1.0 if it.weights is None else it.weights[window, None]
            tables.append(np.column_stack([column[rows] for column in columns[k][:most]]) * weights / scale)
        return tables

    def _families(self) -> dict[str, list[Array]]:
        case, output, size = self.case, self.output, self.series[0].basis.shape[1]
        most = int(np.clip((self.count - size) // (10 * max(len(self.inputs), 1)), 1, 14))
        modelled, time = self._normalised(lambda it: it.modelled[:, output]), self._normalised(lambda it: it.time)
        resting = [k for k, it in enumerate(self.series) if it.shift is not None]
        families = {
            FITTED: [
                np.column_stack([it.basis[rows], *((it.shift[rows] if j == k else 0 * it.rows[rows]) for j in resting)])
                / scale
                for k, (it, rows, scale) in enumerate(self._pieces())
            ],
            "offset": self._table([[np.ones(len(it))] for it in time], 1),
            "drift": self._table([[it] for it in time], 1),
        }
        for other in self.others:
            families[other.code] = [
                -other.changes[it.record][it.rows[rows], output, None] / scale for it, rows, scale in self._pieces()
            ]
        longest = max(map(len, time))
        for i in self.inputs:
            signals = self._normalised(_input(i))
            pairs = list(zip(signals, modelled, strict=True))
            if not case.is_dynamic:
                families[f"shape {i}"] = self._table([features.curves(it) for it in signals], min(most + 2, 8))
                continue
            at_once = (self.is_coloured and not case.predicts) or not self._is_restless(i)
            families[f"dynamics {i}"] = self._table([features.dynamics(*it, longest, at_once) for it in pairs], most)
            many = len(np.unique(np.concatenate([it[:: max(len(it) // 2000, 1)] for it in signals]))) > 2
            self.two_levels += [f"nonlinearity {i}"] * (not many)
            families[f"nonlinearity {i}"] = self._table([features.bends(*it, longest, many) for it in pairs], most)
            families[f"future {i}"] = self._table([features.future(it) for it in signals], most)
        if not self.inputs:
            families["shape"] = self._table([features.curves(it) for it in time], min(most + 2, 8))
        elif not case.is_dynamic and len(self.inputs) > 1:
            families["nonlinearity"] = self._table([features.curves(it) for it in modelled], min(most, 4))
        self.names = list(families)
        return families

    def faults(self) -> Iterator[tuple[str, str]]:
        case, regression, name = self.case, self.regression, self.case.outputs[self.output]
        suspects = [it for it in self.names if it.partition(" ")[0] in _FAULTS]
        shown = [it for it in self.others if self._is_shown(it)]
        looped = None if any(it.code == "hold" for it in shown) else self._feedback(suspects)
        if looped is not None and self.is_coloured and not case.allows("feedback", self.output):
            code = "noise_model" if case.predicts else "feedback"
            evidence = f"the input '{case.inputs[looped]}' answers to the residuals of '{name}'"
            yield code, f"{evidence}, so the plant is under feedback, and its disturbance biases the estimates"
            return
        given = [it.code for it in shown]
        for other in self.others if looped is None else ():
            value, error = regression.coefficient(other.code)
            if other.bias > _HARMFUL and (other in shown or (other.plausible and value + 2.5 * error > 1)):
                yield (
                    other.code,
                    f"{other.evidence}. That shifts the estimates by {other.bias:.2g} standard errors",
                )
        if looped is not None and (case.predicts or case.allows("feedback", self.output)) and self.is_coloured:
            return
        found = False
        while len(given) < len(shown) + _MOST_FAULTS and (suspects := [it for it in suspects if it not in given]):
            tests = {it: regression.test(it, [*given, *["offset"] * (it != "offset")]) for it in suspects}
            if "drift" in tests and regression.visible("drift", ["offset"]) < _MOSTLY_ABSORBED:
                tests["drift"] = tests["drift"]._replace(chance=tests["drift"].chance / _EAGERNESS)
            # Far past the threshold every chance rounds to zero, and the share decides.
            best = min(tests, key=lambda it: (max(tests[it].chance, 1e-300), -tests[it].share))
            if tests[best].chance > self.chance / (1 + 20 * found):
                break
            code, _, number = best.partition(" ")
            # Under an input of two levels, a bend of the response is more often a lag than a nonlinearity.
            if (
                best in self.two_levels
                and (rival := f"dynamics {number}") in tests
                and tests[rival].chance < self.chance
            ):
                code, best = "dynamics", rival
            source = (
                f"the input '{case.inputs[int(number)]}'"
                if number
                else "time"
                if code == "shape"
                else "the model's own value"
            )
            share = regression.share(best, given)
            if not found or share > 0.2:
                yield (
                    code,
                    _FAULTS[code].format(output=name, source=source) + f" ({100 * share:.2g} % of their variance)",
                )
            given, found = [*given, best], True
        if case.predicts and self.is_coloured and not found:
            yield "noise_model", f"the errors of predicting '{name}' are not white, so the model of the noise is wrong"

    def _is_shown(self, other: Alternative) -> bool:
        value, error = self.regression.coefficient(other.code)
        return bool(value > 3 * error and 0.3 < value < 2)

    def _feedback(self, suspects: Sequence[str]) -> int | None:
        """The input that answers to the noise, if there is one."""
        regression, given = self.regression, [*suspects, *(it.code for it in self.others)]

        def modelled(record: Observed) -> Array:
            return record.modelled[:, self.output]

        for i in self.inputs if self.case.is_dynamic else ():
            test = regression.test(f"future {i}", given)
            is_restless = self._is_restless(i)
            # A wrong model of a periodic input foretells it too, but the past explains that far better.
            rival = max(regression.test(it, ()).share for it in suspects)
            if test.chance < self.chance / 4 and (is_restless or test.share > rival):
                return i
            if is_restless and answers_at_once(self._at_rows(_input(i)), self._at_rows(modelled), self.residuals):
                return i
        return None

    def _is_restless(self, number: int) -> bool:
        """As a controller's output is, and a test signal mostly is not."""
        return bool(np.mean(np.diff(self._all(_input(number))) != 0) > 0.3)

    def _at_rows(self, signal: Signal) -> list[Array]:
        return [np.nan_to_num(signal(self.case.records[it.record])[it.rows[rows]]) for it, rows, _ in self._pieces()]
