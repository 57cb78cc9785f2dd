"""Time and peak memory of reading CSV files of one and ten million rows, each in a process of its own.

Run with `python benchmarks/reading.py [NAME ...]`. It needs about 1 GB of disk for a minute, and a system with
`resource`.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from symid import read_data
from symid.data.experiment import as_experiment

SIZES = (1_000_000, 10_000_000)
BLOCK = 100_000
# Separator, decimal mark, and how often an output is blank.
DIALECTS = {"clean": (",", ".", 0), "decimal commas, gaps": (";", ",", 100), "a row for each reading": ()}


def write(path, rows, separator, mark, gap_every):
    signals = np.random.default_rng(0).normal(size=(BLOCK, 2)).tolist()
    tails = [
        f"{separator}{u:.6f}{separator}{'' if gap_every and row % gap_every == 1 else f'{y:.6f}'}\n".replace(".", mark)
        for row, (u, y) in enumerate(signals)
    ]
    with path.open("w") as file:
        file.write(separator.join("tuy") + "\n")
        for start in range(0, rows, BLOCK):
            file.write("".join([f"{row:08}{tail}" for row, tail in enumerate(tails, start)]))


def write_tags(path, rows, *_):
    """A hundred tags, each with times of its own."""
    tails = [f",{value:.4f},Good\n" for value in np.random.default_rng(0).normal(size=BLOCK)]
    tags = ["u", "y", *(f"TI{k}.PV" for k in range(98))] * (BLOCK // 100)
    with path.open("w") as file:
        file.write("Tag,Timestamp,Value,Quality\n")
        for start in range(0, rows, BLOCK):
            stamps = np.datetime_as_string(
                np.datetime64("2024-06-03") + np.arange(start, start + BLOCK) * np.timedelta64(10, "ms")
            )
            file.write(
                "".join([f"{tag},{stamp}{tail}" for tag, stamp, tail in zip(tags, stamps.tolist(), tails, strict=True)])
            )


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def load(path):
    """Rows, processor seconds, and the growth of the peak resident size."""
    before, start = peak_bytes(), time.process_time()
    as_experiment(data := read_data(path), ["u"], ["y"])
    return len(data), time.process_time() - start, peak_bytes() - before


def in_new_process(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for name, dialect in (it for it in DIALECTS.items() if it[0].startswith(tuple(sys.argv[1:] or [""]))):
            results = []
            for size in SIZES:
                # A child starts from its parent's peak, so the parent does no work of its own.
                in_new_process(write if dialect else write_tags, path, size, *dialect)
                rows, seconds, memory = in_new_process(load, path)
                results.append((rows, seconds, memory))
                megabytes = path.stat().st_size / 1e6
                print(f"{name}: {rows:,} rows, {megabytes:.0f} MB file, {seconds:.2f} s, {memory / 1e6:.0f} MB")
            ratios = np.divide(results[1], results[0])
            print("{}: {:.0f} times the rows, {:.1f} times the time, {:.1f} times the memory".format(name, *ratios))


if __name__ == "__main__":
    main()
