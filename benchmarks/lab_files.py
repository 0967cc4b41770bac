"""Time and memory of reading and fitting a simulated log, at its usual size and ten times that.

``python -m benchmarks.lab_files month`` does a month of 1 s logging (not on Windows), and
``python -m benchmarks.lab_files coverage`` counts how often the intervals hold the truth.
"""

import sys
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from bioreactor_mpc.identification import FitWarning, LabFile, fit_step_test

from ._timing import best_ms

USUAL = 10_000  # rows
MONTH = 31 * 86_400
GAIN, LAG, DELAY = 2.0, 25.0, 7


def record() -> list[dict]:
    results, measured = [], {}
    with tempfile.TemporaryDirectory() as folder:
        for size in (USUAL, 10 * USUAL):
            path = _write(Path(folder, "log.csv"), size)
            read = partial(LabFile(path).read, "base", "pH", time="time")
            read_ms, table = best_ms(read, 3)
            fit = partial(fit_step_test, table, time="time", input="base", output="pH")
            fit_ms, found = best_ms(fit, 3)
            if found.rows != size or found.warnings or abs(found.gain / GAIN - 1) > 0.01:
                raise RuntimeError(f"The fit of {size:,} rows is wrong:\n{found}")
            for name, work, ms in (("read", read, read_ms), ("fit", fit, fit_ms)):
                for kind, value, unit in (("time", ms / 1e3, "s"), ("memory", _peak(work), "MB")):
                    label = f"lab file, {kind} to {name}"
                    results.append({"name": f"{label} {size:,} rows", "value": value, "unit": unit})
                    if first := measured.get(label):
                        growth = f"{label} ten times the rows"
                        results.append({"name": growth, "value": value / first, "unit": "times"})
                    measured[label] = value
    return results


def month() -> list[dict]:
    """Memory is the peak of the whole process here, since tracing it would take minutes."""
    import resource

    with tempfile.TemporaryDirectory() as folder:
        file = LabFile(_write(Path(folder, "log.csv"), MONTH))
        read_ms, table = best_ms(lambda: file.read("base", "pH", time="time"), 1)
    fit_ms, found = best_ms(lambda: fit_step_test(table, time="time", input="base", output="pH"), 1)
    print(found)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 1e6 if sys.platform == "darwin" else 1e3
    rows = (("read", read_ms / 1e3, "s"), ("fit", fit_ms / 1e3, "s"), ("peak memory", peak, "MB"))
    return [{"name": f"a month: {name}", "value": v, "unit": unit} for name, v, unit in rows]


def coverage(seeds: int = 50) -> list[dict]:
    """The share of 95 % intervals that hold the truth, with the order chosen by the fit."""
    t, results = np.arange(400), []
    inputs = {"one step": 1.0 * (t >= 40), "four steps": 1.0 * ((t + 70) // 100 % 2)}
    for test, u in inputs.items():
        for errors, drift in (("white noise", 0.0), ("drift", 0.02)):
            hits = dict.fromkeys(("gain", "delay", "a1"), 0)
            for seed in range(seeds):
                white, slow = np.random.default_rng(seed).standard_normal((2, 700))
                y = _response(u) + (0.04 * white + lfilter([drift], [1, -0.96], slow))[300:]
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", FitWarning)
                    log = pd.DataFrame({"t": t, "u": u, "y": y})
                    found = fit_step_test(log, time="t", input="u", output="y").parameters
                for name, truth in zip(hits, (GAIN, DELAY, LAG), strict=True):
                    hits[name] += found[name].lower <= truth <= found[name].upper
            results += [
                {"name": f"{test}, {errors}: {name}", "value": 100 * count / seeds, "unit": "%"}
                for name, count in hits.items()
            ]
    return results


def _response(u: np.ndarray) -> np.ndarray:
    pole = np.exp(-1 / LAG)
    return lfilter(np.append(np.zeros(DELAY + 1), GAIN * (1 - pole)), [1, -pole], u - u[0])


def _write(path: Path, rows: int) -> Path:
    """A European export: a title, units, semicolons, decimal commas and day-first stamps."""
    random, seconds = np.random.default_rng(0), np.arange(rows)
    u = random.uniform(size=rows).round(2)[seconds // 200]
    y = 6 + _response(u) + 0.02 * random.standard_normal(rows)
    with path.open("w", encoding="latin-1") as file:
        file.write("Simulated run\nTime;Base;pH;Temp\n;(mL/h);(pH);(°C)\n")
        for k, base, pH in zip(seconds.tolist(), u.tolist(), y.tolist(), strict=True):
            stamp = f"{1 + k // 86400:02}.01.2024 {k // 3600 % 24:02}:{k // 60 % 60:02}:{k % 60:02}"
            file.write(f"{stamp};" + f"{base};{pH:.3f};30.0\n".replace(".", ","))
    return path


def _peak(work: Callable[[], object]) -> float:
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


if __name__ == "__main__":
    jobs = {"month": month, "coverage": coverage}
    with threadpool_limits(1):
        for row in jobs.get("".join(sys.argv[1:]), record)():
            print(f"{row['value']:>10.3g} {row['unit']:<6} {row['name']}")
