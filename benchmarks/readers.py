"""Time and peak memory of read_meter_history, beside pandas.read_csv on the same file.

Run `python benchmarks/readers.py` on Linux or macOS. Each reading gets a fresh process.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from pp_netsafe.io.meters import read_meter_history

LAYOUTS = ("wide", "long")


def write_history(path, layout, *, n_meters=1000, days=365, seed=0):
    """Write synthetic 15-minute readings in kW, of meters "m0", "m1", ..., with 0.5 % missing."""
    if layout not in LAYOUTS:
        raise ValueError(f"layout is {layout!r}; the choices are {LAYOUTS}.")
    rng = np.random.default_rng(seed)
    names = [f"m{meter}" for meter in range(n_meters)]
    size_kw = rng.uniform(0.5, 3, n_meters)
    # Looking each value's text up is many times faster than formatting it.
    texts = np.array([f"{watts / 1000:.3f}" for watts in range(50_000)] + [""], dtype=object)
    with Path(path).open("w", encoding="utf-8") as file:
        if layout == "wide":
            file.write(f"time,{','.join(names)}\n,{','.join(['kW'] * n_meters)}\n")
        else:
            file.write("time,meter,p_kw\n")
        for stamp in pd.date_range("2023-01-01", periods=96 * days, freq="15min"):
            shape = 1 + 0.4 * np.cos(2 * np.pi * (stamp.hour + stamp.minute / 60 - 18) / 24)
            p_kw = size_kw * shape * rng.lognormal(0, 0.1) * rng.lognormal(0, 0.4, n_meters)
            watts = np.minimum(p_kw * 1000, len(texts) - 2).astype(int)
            values = texts[np.where(rng.random(n_meters) < 0.005, -1, watts)].tolist()
            if layout == "wide":
                file.write(f"{stamp},{','.join(values)}\n")
            else:
                rows = map(",".join, zip(names, values, strict=True))
                file.write(f"{stamp}," + f"\n{stamp},".join(rows) + "\n")


def read_with_pandas(path):
    return pd.read_csv(path, skiprows=[1])  # a row of units would turn every column into text


def measure(read, path):
    """Return the seconds that a reading takes, and the process's peak memory in MB."""
    start = time.perf_counter()
    read(path)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def in_fresh_process(read, path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, read, path).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meters", type=int, default=1000)
    parser.add_argument("--days", type=int, default=365)
    options = parser.parse_args()
    for layout in LAYOUTS:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "history.csv"
            write_history(path, layout, n_meters=options.meters, days=options.days)
            seconds, peak_mb = in_fresh_process(read_meter_history, path)
            plain_seconds, plain_mb = in_fresh_process(read_with_pandas, path)
            print(
                f"{layout}, {path.stat().st_size / 1e6:,.0f} MB: "
                f"{seconds:.1f} s ({seconds / plain_seconds:.2f}× read_csv), "
                f"peak {peak_mb:,.0f} MB ({peak_mb / plain_mb:.2f}× read_csv)"
            )


if __name__ == "__main__":
    main()
