"""Residuals against all that they should have nothing to do with: time, the model's value, the inputs, their past."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from symid.arrays import Array
from symid.errors import SymidError
from symid.report.figures import DATA, MODEL, panels, plain

if TYPE_CHECKING:
    from symid.assessment.result import Assessed
    from symid.fitting.validate import Validation

_MOST_OUTPUTS, _MOST_INPUTS, _MOST_DOTS = 6, 3, 4000
_BINS, _FEWEST_IN_A_BIN = 16, 5


def residuals(result: "Assessed | Validation") -> Figure:
    """Plot each output's residuals against time, the model's value and each input, and their correlations.

    Parameters
    ----------
    result : result
        Of any method that fits a model, or of `validate`.

    Returns
    -------
    Figure
        The red lines are local means, which stay near zero for a right model. The bands hold 99 % of chance.
    """
    if not (records := result.records):
        raise SymidError("this result has no model, and so no residuals")
    tests, labels, names = result.residual_tests(), records[0]._labels, list(result._scores)[:_MOST_OUTPUTS]
    t, inputs, errors, modelled = (
        np.concatenate([getattr(it, part) for it in records]) for part in ("t", "inputs", "errors", "simulated")
    )
    moving = [(name, u) for name, u in zip(result._inputs, inputs.T, strict=True) if np.ptp(u) > 0][:_MOST_INPUTS]
    axis = "angular frequency" if hasattr(result, "omega") else labels.caption("t")
    count = 3 + len(moving) + any(tests.cross.values())
    columns = count if count <= 4 else 3
    rows = -(-count // columns)
    figure, axes = panels(rows * len(names), columns, width=1 + 3.2 * columns)
    for o, (name, own) in enumerate(zip(names, axes.reshape(len(names), -1), strict=True)):
        against = [(axis, t), (f"modelled {labels.caption(name)}", modelled[:, o])]
        for panel, (caption, x) in zip(own, [*against, *((labels.caption(key), u) for key, u in moving)], strict=False):
            _scatter(panel, x, errors[:, o])
            panel.set(xlabel=plain(caption), ylabel=plain(f"residual of {name}", labels.unit(name)))
        if hasattr(result, "omega") and t.min() > 0:
            own[0].set_xscale("log")
        first = 2 + len(moving)
        _correlations(own[first], {"itself": tests.auto[name]} if name in tests.auto else {}, "autocorrelation")
        if first + 1 < count:
            _correlations(own[first + 1], tests.cross.get(name, {}), "correlation with input", has_legend=True)
        for spare in own[count:]:
            spare.remove()
    return figure


def _scatter(panel: Any, x: Array, errors: Array) -> None:
    known = np.isfinite(x) & (np.abs(errors) < 1e100)
    order = np.argsort(x[known], kind="stable")
    x, errors = x[known][order], errors[known][order]
    # The largest errors stay among the dots, however many are left out.
    shown = np.union1d(np.arange(0, len(x), len(x) // _MOST_DOTS + 1), np.argsort(-np.abs(errors))[:50])
    panel.plot(x[shown], errors[shown], ".", color=DATA, markersize=6 if len(x) < 100 else 2, alpha=0.6)
    panel.axhline(0, color=DATA, linewidth=0.6)
    if (bins := min(_BINS, len(x) // _FEWEST_IN_A_BIN)) > 2:
        # Equal values share a bin, so that an input of two levels gets two means.
        starts = np.unique(np.searchsorted(x, x[np.arange(bins) * len(x) // bins]))
        means = (np.add.reduceat(it, starts) / np.diff(starts, append=len(x)) for it in (x, errors))
        panel.plot(*means, ".-", color=MODEL, linewidth=1.2)


def _correlations(panel: Any, tests: dict[str, Any], caption: str, has_legend: bool = False) -> None:
    for label, test in tests.items():
        (curve,) = panel.plot(test.lags, test.values, ".-", linewidth=0.8, label=plain(f" {label}"))
        panel.axhspan(-test.band, test.band, color=curve.get_color(), alpha=0.12, linewidth=0)
    panel.set(xlabel="lag (samples)", ylabel=caption)
    if tests and has_legend:
        panel.legend(fontsize=8)
