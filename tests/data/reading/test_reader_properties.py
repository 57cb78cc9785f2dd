"""Seeded random files: a resaving reads back exactly, and a damaged file gives a result or a DataError."""

import io
import random

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from symid import DataError, read_data
from symid.data.description import describe
from symid.data.experiment import as_experiment
from symid.data.reading import text
from symid.data.stream import read_rows

PIECES = [*",;\t |\n\r\"'#%.-+:eE/()[]\0\ufeff\u2212é٣²", "NaN", "inf", "1,234", "1e999", "t", "y", "9" * 30, "\n\n"]
PIECES += ["2024-02-30", "01/02/03", "12:30", " 23:59:60Z", "0000-00-00", "Total", "sep=;", "\nt,u,y\n"]


def resaved(rng):
    """A random table, and the bytes of one way of saving it."""
    digits = rng.choice([0, 1, 2, 3, 6, 17])
    count = rng.choice([1, 2, 3, 8, 30])
    rows = [[row * 0.25, *(round(rng.gauss(0, 10 ** rng.randint(0, 3)), digits) for _ in "uy")] for row in range(count)]
    separator = rng.choice([",", ", ", ";", "; ", "\t", " ", "   ", "|"])
    spaced = not separator.strip(" ")
    mark = "." if "," in separator else rng.choice(".,")
    cells = [[repr(value).replace(".", mark) for value in row] for row in rows]
    for row in range(1, count):
        if rng.random() < 0.1:
            rows[row][2], cells[row][2] = np.nan, rng.choice(["NaN", "NA", "-"] + [""] * (not spaced))
    lines = [[rng.choice(["t", "Time (s)", "TIME"]), rng.choice(["u", "U [V]"]), "y"], *cells]
    if rng.random() < 0.3:
        lines.insert(1, ["s", "V", "degC"])
    if rng.random() < 0.3:
        at, words = rng.randint(0, 3), ["ok", "B7"] if spaced else ["valve open", "run 12", "n/a"]
        for index, line in enumerate(lines):
            line.insert(at, rng.choice(words) if line[0][-1].isdigit() else "-" if index else "state")
    if rng.random() < 0.2:
        lines = [[f'"{cell}"' for cell in line] for line in lines]
    edge = rng.choice(["", "", separator])
    texts = [separator.join(line) + edge for line in lines]
    if rng.random() < 0.3:
        texts.insert(rng.randint(0, len(texts)), rng.choice(["", "# checked 3 times, by 2 people"]))
    above = ["Test of 2024-05-06", "Pump 3, cold; second run", "", f"Rate{separator}100", "% v1.2"]
    texts = [*rng.sample(above, rng.randint(0, 3)), *texts, *[""] * rng.randint(0, 2)]
    content = rng.choice(["\n", "\r\n", "\r"]).join(texts)
    return np.array(rows), content.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def damaged(rng, content, pieces):
    for _ in range(rng.randint(1, 6)):
        at = rng.randrange(len(content) + 1)
        content = content[:at] + rng.choice(pieces) + content[at + rng.choice([0, 0, 1, 5]) :]
    return content


def outcome(content):
    try:
        data = read_data(io.BytesIO(content))
        describe(data).summary().text()
        read = as_experiment(data, ["u"], ["y"])
    except DataError as error:
        return str(error)
    assert np.isfinite(read.inputs).all()
    assert (np.diff(read.time) >= 0).all()
    return repr(np.column_stack([read.time, read.inputs, read.outputs]).tolist())


@pytest.mark.parametrize("seed", range(4))
def test_any_resaving_reads_back_exactly(seed):
    rng = random.Random(seed)
    for _ in range(60):
        rows, content = resaved(rng)
        assert outcome(content) == repr(rows.tolist()), content
        streamed = read_rows(io.BytesIO(content), ["t", "u", "y"])
        assert repr([list(row) for row in streamed]) == repr(rows.tolist()), content


@pytest.mark.parametrize("seed", range(4))
def test_damaged_text_gives_one_outcome_by_the_fast_and_the_slow_path(seed, monkeypatch):
    rng = random.Random(seed)
    for _ in range(60):
        content = damaged(rng, resaved(rng)[1], [piece.encode() for piece in PIECES])
        slow = outcome(content)
        with monkeypatch.context() as patch:
            patch.setattr(text, "_FIRST_CHUNK", 30)
            assert outcome(content) == slow, content
        try:
            streamed = list(read_rows(io.BytesIO(content), ["t", "u", "y"]))
        except DataError as error:
            assert "standard input" in str(error)
        else:
            assert not np.isinf(streamed).any()


@pytest.mark.parametrize("kind", ["xlsx", "npz", "mat"])
def test_damaged_binary_file_gives_a_result_or_a_data_error(kind):
    buffer, columns = io.BytesIO(), {"t": [0.0, 1.0], "u": [1.0, 2.0], "y": [3.0, 4.0]}
    if kind == "xlsx":
        book = openpyxl.Workbook()
        for row in [list(columns), *zip(*columns.values(), strict=True)]:
            book.active.append(row)
        book.save(buffer)
    elif kind == "npz":
        np.savez(buffer, **columns)
    else:
        savemat(buffer, columns, do_compression=True)
    assert outcome(buffer.getvalue()) == "[[0.0, 1.0, 3.0], [1.0, 2.0, 4.0]]"
    rng = random.Random(0)
    for _ in range(60):
        assert outcome(damaged(rng, buffer.getvalue(), [b"", b"\0", b"\xff", b"A"])).startswith(("data", "[["))
