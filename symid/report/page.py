"""`symid.write_report`: a fit as one HTML page that needs no network."""

import base64
import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

from matplotlib import mathtext
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties

from symid.assessment.result import Assessed
from symid.errors import SymidError, listed
from symid.files import PathLike, write_atomically
from symid.fitting.result import Fit
from symid.identifiability.check import check
from symid.report import fit_plots, learnt_plots, study_plots
from symid.report.figures import picture
from symid.report.residual_plots import residuals
from symid.report.result_plots import overview
from symid.report.saved import versions
from symid.results.estimates import AT_BOUND, UNDETERMINED
from symid.results.summary import Result, Summary, Table, escaped
from symid.spec.model import Model

_CHECK_SECONDS = 3.0
_MOST_TYPESET = 40
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222 }
body { max-width: 62em; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccc; margin-top: 2em } h3 { font-size: 1em } h3:empty { display: none }
table { border-collapse: collapse; margin: .8em 0; font-variant-numeric: tabular-nums }
th, td { padding: .2em .8em; border-bottom: 1px solid #e2e2e2 } th { border-color: #888 }
img { max-width: 100%; display: block; margin: .7em 0 } img.equation { margin-left: 1.5em }
pre { background: #f5f5f5; padding: 1em; overflow-x: auto } footer { color: #666; font-size: .85em; margin-top: 3em }
.warning { background: #fff4e0; border-left: 4px solid #e69f00; padding: .4em .8em }
.verdict { border-left: 6px solid; padding: .1em 1em; margin: 1em 0 } .note { color: #666 }
.usable { background: #fff8e6; border-color: #e69f00 }
.doubted { background: #fdecea; border-color: #c62828 } .believed { background: #eaf6ee; border-color: #2e7d32 }
"""
# Whatever the page holds, the browser may neither run nor fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{name}</title>
<style>{style}</style>
</head>
<body>
<h1>{name}</h1>
<p>{description}</p>
{body}
<footer>Made with {made_with}.</footer>
</body>
</html>
"""


def write_report(result: Assessed, path: PathLike) -> None:
    """Write a result as one HTML page: its verdict, estimates, scores, plots, residuals and model file.

    The fit of a model file also gets its equations, its identifiability, its sensitivities and next steps. A plot or a
    test that fails is left out: the page is written with a note in its place, and then the error is raised.

    Parameters
    ----------
    result : result
        Of `fit`, `fit_frequency`, `step`, `arx`, `curve`, `statespace`, `nonlinear`, `spectrum` or `track`.
    path : path
        The file to write. The page has no scripts, and needs no network.
    """
    if not isinstance(result, Assessed):
        raise SymidError(f"{path}: only the result of a fit has a report, not {type(result).__name__}")
    parts, summary = _Parts(result), result.summary()
    if isinstance(result, Fit):
        name, description, sections = result.model.name, result.model.description, _of_fit(result, parts)
    else:
        name, description = summary.title, ""
        sections = {
            "Result": [replace(summary, title="").html(with_verdict=False), parts.image(overview, "Data and model")]
        }
        # A step test without a response has no model.
        if result.records:
            sections |= {"Residuals": _residuals(result, parts), "Model": [_listing(result.to_model)]}
    body = summary.verdict_html() + "\n".join(f"<h2>{title}</h2>\n" + "\n".join(own) for title, own in sections.items())
    made_with = ", ".join(f"{name} {version}" for name, version in versions().items())
    name, description = escaped(name), escaped(description)
    page = _PAGE.format(
        policy=_POLICY, style=_STYLE, name=name, description=description, body=body, made_with=escaped(made_with)
    )
    write_atomically(path, page)
    if parts.failures:
        raise SymidError(f"{path}: written without {listed(parts.failures)}")


class _Parts:
    """Pieces of the page, each of which may fail by itself."""

    def __init__(self, result: Any) -> None:
        self._result, self.failures = result, list[str]()

    def text(self, what: str, make: Callable[[], str]) -> str:
        try:
            return make()
        except Exception as error:
            self.failures.append(f"{what} ({type(error).__name__}: {' '.join(str(error).split())})")
            return f'<p class="warning">Left out: {escaped(self.failures[-1])}</p>'

    def table(self, what: str, analyse: Callable[[], Result]) -> str:
        return self.text(what, lambda: analyse().summary().html())

    def image(self, draw: Callable[[Any], Figure], description: str) -> str:
        return self.text(f"the plot '{description}'", lambda: _image(draw(self._result), description))


def _listing(model_of: Callable[[], Model]) -> str:
    try:
        return f"<details><summary>The model file</summary><pre>{escaped(model_of().to_toml())}</pre></details>"
    except SymidError as error:
        return f'<p class="note">There is no model file: {escaped(str(error))}</p>'


def _residuals(result: Assessed, parts: _Parts) -> list[str]:
    return [parts.table("the residual tests", result.residual_tests), parts.image(residuals, "Residuals")]


def _of_fit(result: Fit, parts: _Parts) -> dict[str, list[str]]:
    model, table, image = result.model, parts.table, parts.image
    named: list[Any] = [*model.inputs, *model.outputs, *model.parameters]
    described = [(it.name, it.unit, it.description) for it in named if it.description]
    sections = {
        "Estimates": [result.summary().html(with_verdict=False), image(fit_plots.fit, "Data and model")],
        "Next steps": [parts.text("the next steps", lambda: _bullets(_next_steps(result)))],
        "Model": [
            *map(_equation, model.latex()[:_MOST_TYPESET]),
            Summary("", [Table(("Name", "Unit", "Meaning"), described)]).html(),
            _listing(lambda: model),
        ],
        "Identifiability": [table("the identifiability", lambda: check(model, time_limit=_CHECK_SECONDS))],
        "Residuals": _residuals(result, parts),
    }
    if model.networks:
        sections["Networks"] = [image(learnt_plots.networks, "The functions that were learnt")]
    if result.starts_tried > 1:
        sections["Search"] = [image(study_plots.optima, "The optima of all starts")]
    if result.names:
        sections["Sensitivity"] = [
            table("the sensitivity", result.sensitivity),
            image(fit_plots.ellipses, "Sensitivity ellipses"),
        ]
        sections["Accuracy"] = [
            table("the accuracy", result.accuracy),
            image(fit_plots.correlations, "Correlations of the estimates"),
        ]
    return sections


def _bullets(lines: Iterable[str]) -> str:
    return "\n".join(["<ul>", *(f"<li>{escaped(line)}</li>" for line in lines), "</ul>"])


def _embedded(content: bytes, kind: str, description: str, attributes: str = "") -> str:
    source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    return f'<img {attributes} alt="{escaped(description)}" src="{source}">'


def _image(figure: Figure, description: str) -> str:
    return _embedded(picture(figure, "png"), "png", description)


def _equation(latex: str) -> str:
    buffer = io.BytesIO()
    try:
        if len(latex) > 2000:
            raise ValueError
        mathtext.math_to_image(
            "$" + latex.replace(r"\frac", r"\dfrac") + "$",
            buffer,
            FontProperties(size=14, math_fontfamily="stix"),
            format="svg",
        )
    except (ValueError, RecursionError):
        return f"<pre>{escaped(latex)}</pre>"
    return _embedded(buffer.getvalue(), "svg+xml", latex, 'class="equation"')


def _next_steps(result: Fit) -> Iterator[str]:
    statuses = {it.status for it in result.parameters.values()}
    if result.grade == "unreliable":
        yield "Settle the doubts at the top first, each with its remedy, and fit again."
    elif result.doubts:
        yield "Widen each interval by its model error. If that is too wide for your purpose, apply the remedies."
    if UNDETERMINED in statuses:
        yield (
            "Some parameters are undetermined. Fix one or measure another signal, "
            "as the section on identifiability says."
        )
    if AT_BOUND in statuses:
        yield "A parameter ended at its bound. Either the bound is wrong, or the model can do without that part."
    if (
        any(not it.status and it.interval[1] - it.value > 0.2 * abs(it.value) for it in result.parameters.values())
        and result.model.inputs
    ):
        yield "Some intervals are wider than 20 % of the value. symid design finds an input that would narrow them."
    if result.validation is None:
        yield "Validate on a record that the fit has not seen (--validate); a good fit alone proves little."
    elif result.grade != "unreliable":
        yield "Use the model within the range of inputs that these records cover."
