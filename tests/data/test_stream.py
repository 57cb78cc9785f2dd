import io
import tracemalloc
from itertools import chain, islice

import numpy as np
import pytest

from symid import DataError
from symid.cli.reading import Reading
from symid.data.stream import read_rows


class Pipe(io.RawIOBase):
    """Hands over one piece for each read, and fails if read too far."""

    def __init__(self, *pieces):
        self.pieces = list(pieces)

    def read(self, size=-1):
        return self.pieces.pop(0)


def rows(text, names=("u", "y"), **options):
    return list(read_rows(io.BytesIO(text.encode()), names, **options))


@pytest.mark.parametrize("end", [b"\n", b"\r", b"\r\n"])
def test_each_row_comes_before_the_next_is_read(end):
    arriving = read_rows(Pipe(b"Y;U (V)" + end, b"1,5;2" + end, b"3;", b"4" + end), ["u", "y"])
    assert [next(arriving), next(arriving)] == [(2, 1.5), (4, 3)]


def test_preamble_missing_cells_and_timestamps():
    text = "Rate,100\nGain,2\n# log\nwhen,u,y\n-,V,m\n2024-05-06 23:59:59,1,\n\n2024-05-07 00:00:01,NA,2\nEnd\n"
    said = []
    np.testing.assert_array_equal(rows(text, ["t", "u", "y"], warn=said.append), [(0, 1, np.nan), (2, np.nan, 2)])
    assert "skipped line 9" in said[-1]


def test_options_apply(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"5 6\n7 NA\n9 10\n11 12\n")))
    reading = Reading(column=["y=2"], dt=0.5, window="0.5:1", fill="previous")
    assert list(reading.rows(["t", "y"])) == [(0.5, 6), (1, 10)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u,y\n1,2\n3,x\n", "standard input, line 3, column 'y': 'x' is not a number"),
        ("u,y\n1,2\n3,inf\n", "not a finite number"),
        ("u,y\n1,2\n3,4,5\n", "line 3: .* 3 cells"),
        ("u;y\n1;2,345\n", "--decimal"),
        ("u,y\n1,2\ny,u\n3,4\n", "line 3: another table"),
        ("a,b\n1,2\n", "no column for 'u' and 'y'"),
        ("u,y\n", "no rows"),
    ],
)
def test_bad_stream_is_refused(text, message):
    with pytest.raises(DataError, match=message):
        rows(text)


def test_memory_does_not_grow():
    arriving = read_rows(chain(["u,y"], (f"{row},1" for row in range(10**9))), ["u", "y"])
    tracemalloc.start()
    try:
        sizes = []
        for _ in range(2):
            assert sum(y for _, y in islice(arriving, 4000)) == 4000
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    # Keeping even one pointer for each row would take this much.
    assert sizes[1] - sizes[0] < 4000 * 8
