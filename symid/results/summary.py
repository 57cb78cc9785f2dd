"""What a result has to say, as plain tables and sentences, and how that looks as text or HTML.

Results describe themselves with a `Summary`. Users' text is made harmless here and nowhere else.
"""

import html
import math
import re
import textwrap
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from symid.results.verdict import Verdict

Cell = str | float | int | None

_WIDTH = 100
_MOST_NOTES = 3
_BANNERS = {"sound": "believed", "approximate": "usable", "unreliable": "doubted"}
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class Precise(float):
    """A number that a table shows with its own count of significant `digits`."""

    digits: int


@dataclass(frozen=True)
class Table:
    """Columns that are empty in every row are left out."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    caption: str = ""

    def columns(self) -> Iterator[tuple[list[str], bool]]:
        """Each column's text, header first, and whether it holds numbers."""
        for title, *cells in zip(self.header, *self.rows, strict=True):
            if any(texts := [" ".join(show(cell).split()) for cell in cells]):
                yield [title, *texts], any(isinstance(cell, int | float) for cell in cells)


@dataclass(frozen=True)
class Summary:
    title: str
    blocks: Sequence[Table | str]
    warnings: Sequence[str] = ()
    verdict: Verdict | None = None
    # Those of the warnings that only say how a file was read. They come last, and many are cut short.
    notes: Collection[str] = ()

    def remarks(self, beside_verdict: bool = True) -> list[str]:
        """The warnings, and then the notes. Beside the verdict none repeats it; without it the doubts come first."""
        doubts = self.verdict.lines if self.verdict else []
        plain = [it for it in self.warnings if it not in self.notes]
        told = {(warning, doubt) for warning in plain for doubt in doubts if warning.casefold() in doubt.casefold()}
        if beside_verdict:
            warnings = [f"Warning: {it}" for it in plain if not any(it == warning for warning, _ in told)]
        else:
            warnings = [f"Doubt: {it}" for it in doubts if not any(it == doubt for _, doubt in told)]
            warnings += [f"Warning: {it}" for it in plain]
        notes = [f"Note: {it}" for it in self.warnings if it in self.notes and not any(it in doubt for doubt in doubts)]
        if len(notes) > _MOST_NOTES + 1:
            notes[_MOST_NOTES:] = [f"Note: {len(notes) - _MOST_NOTES} more on reading the data are in --json"]
        return warnings + notes

    def text(self, with_warnings: bool = True) -> str:
        opening = (
            [wrapped(self.verdict.headline), *(wrapped(f"- {it}") for it in self.verdict.lines)] if self.verdict else []
        )
        parts = [self.title, "\n".join(opening), *(_text(block) for block in self.blocks if block)]
        if with_warnings:
            parts.append("\n".join(map(wrapped, self.remarks())))
        return printable("\n\n".join(part for part in parts if part))

    def verdict_html(self) -> str:
        if self.verdict is None:
            return ""
        items = "".join(f"<li>{escaped(line)}</li>" for line in self.verdict.lines)
        kind, listing = _BANNERS[self.verdict.grade], f"<ul>{items}</ul>" if items else ""
        return f'<div class="verdict {kind}"><p><strong>{escaped(self.verdict.headline)}</strong></p>{listing}</div>'

    def html(self, with_verdict: bool = True) -> str:
        parts = [f"<h3>{escaped(self.title)}</h3>", self.verdict_html() * with_verdict]
        parts += [_html(block) for block in self.blocks if block]
        for kind, _, text in (remark.partition(": ") for remark in self.remarks()):
            parts.append(f'<p class="{kind.lower()}"><strong>{kind}:</strong> {escaped(text)}</p>')
        # The class keeps a notebook from typesetting text between dollar signs.
        return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


class Result:
    """Base of every result: it prints, shows in a notebook, and converts to what `--json` prints."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().text()

    def _repr_html_(self) -> str:
        return self.summary().html()


def show(value: Cell, digits: int = 5) -> str:
    """A cell as text. A value that does not exist is blank."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    digits = value.digits if isinstance(value, Precise) else digits
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def precise(value: float, digits: int) -> Precise:
    """Return a number that shows `digits` significant digits in a table, even if those are more than usual."""
    number = Precise(value)
    number.digits = digits
    return number


def rounded(value: float | None, digits: int) -> float | None:
    """A number that shows no more than `digits` significant digits in a table."""
    return None if value is None else float(f"{value:.{digits}g}")


def printable(text: str) -> str:
    """Text whose control characters cannot steer a terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def escaped(text: str) -> str:
    return html.escape(printable(text))


def wrapped(text: str) -> str:
    lines = text.split("\n")
    return "\n".join(
        textwrap.fill(x, _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False) for x in lines
    )


def _text(block: Table | str) -> str:
    if isinstance(block, str):
        return wrapped(block)
    columns = []
    for (title, *texts), numeric in block.columns():
        width = max(map(len, [title, *texts]))
        columns.append([text.rjust(width) if numeric else text.ljust(width) for text in (title, "-" * width, *texts)])
    lines = [("  " + "  ".join(row)).rstrip() for row in zip(*columns, strict=True)]
    return "\n".join([wrapped(block.caption), *lines] if block.caption and lines else lines)


def _html(block: Table | str) -> str:
    if isinstance(block, str):
        return f"<p>{escaped(block).replace(chr(10), '<br>')}</p>"
    columns = []
    for (title, *texts), numeric in block.columns():
        style = f' style="text-align:{"right" if numeric else "left"}"'
        columns.append([f"<th{style}>{escaped(title)}</th>", *(f"<td{style}>{escaped(text)}</td>" for text in texts)])
    rows = "".join(f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
    caption = f"<p>{escaped(block.caption)}</p>" if block.caption else ""
    return f"{caption}<table>{rows}</table>" if rows else ""
