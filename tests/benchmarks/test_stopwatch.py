"""The benchmarks' stopwatch, their table, and how they go on without acados."""

import math
import runpy
import time
from itertools import count
from pathlib import Path

import pytest

from benchmarks import _acados, _fermenter, _rows, _timing, nmpc
from bioreactor_mpc.controllers import OpenLoop

READING = 1e-6  # seconds that pass on the fake machine at each reading of a clock


@pytest.mark.parametrize(("tick", "chosen"), [(1 / 64, "perf_counter"), (1e-7, "process_time")])
def test_work_shorter_than_a_tick_takes_its_true_time(monkeypatch, tick, chosen):
    readings = count()
    with monkeypatch.context() as patch:
        patch.setattr(time, "perf_counter", lambda: READING * next(readings))
        patch.setattr(time, "process_time", lambda: READING * next(readings) // tick * tick)
        timing = runpy.run_path(_timing.__file__)
        assert timing["clock"] is getattr(time, chosen)

    def work():
        return [next(readings) for _ in range(299)]

    assert timing["best_ms"](work, 3)[0] == pytest.approx(0.3, rel=1e-3)
    steps = timing["Timed"](OpenLoop(_fermenter.FEED, sample_time=0.5))
    _fermenter.run(steps, 4)
    assert steps.times == pytest.approx([1000 * READING] * 4, rel=0.2)


def test_no_benchmark_reads_the_processors_clock_itself():
    files = Path(_timing.__file__).parent.glob("*.py")
    assert [f.name for f in files if "process_time" in f.read_text("utf-8")] == ["_timing.py"]


@pytest.mark.parametrize(("gap", "flagged"), [(9e-4, False), (-2e-3, True), (math.nan, True)])
def test_costs_that_disagree_are_flagged(gap, flagged):
    assert ("DISAGREE" in _rows.table([_rows.row("pair", 2, 5, gap)])) == flagged


def test_a_peers_fastest_setting_counts_only_at_equal_cost():
    runs = [([1, 1, 1], 1.01), ([1], math.nan), ([2, 2, 20], 1.0005), ([4, 4, 4], 1)]
    settings = [lambda run=run: run for run in runs]
    assert nmpc._fastest(settings, 1) == {"median": settings[2], "mean": settings[3]}


def test_acados_says_why_it_cannot_run(monkeypatch, tmp_path):
    monkeypatch.setattr(_acados, "FOLDER", tmp_path)
    monkeypatch.setattr(_acados.shutil, "which", lambda tool: tool != "cc")
    with pytest.raises(_acados.Unavailable, match="there is no cc"), _acados.acados():
        pass
    monkeypatch.setattr(_acados.shutil, "which", lambda tool: tool)
    with pytest.raises(_acados.Unavailable, match="t_renderer cannot be run"), _acados.acados():
        pass
