import os
import signal
import subprocess
import sys
import threading
import time

import joblib
import numpy as np
import pytest

from bioreactor_mpc import DivergenceError, RunError, SettingsError, simulate, sweep
from bioreactor_mpc.controllers import PI
from bioreactor_mpc.models import Model

GRID = {"gain": [0.5, 1e6, 1.0], "seed": [0, 1]}


def noisy_loop():
    """A closure, like a function from a notebook: no worker can import it."""
    tank = Model(lambda h, q: {"h": q - h}, states=["h"], inputs=["q"])

    def loop(gain, seed):
        controller = PI(gain=gain, integral_time=1.0, sample_time=0.5)
        start = {"initial_state": 0, "initial_input": 0}
        return simulate(tank, controller, duration=20, reference=1, noise=0.1, seed=seed, **start)

    return loop


def assert_equal_to_a_plain_loop(outcomes):
    cases = [{"gain": gain, "seed": seed} for gain in GRID["gain"] for seed in GRID["seed"]]
    assert [outcome.case for outcome in outcomes] == cases
    for outcome in outcomes:
        if outcome.case["gain"] < 1e6:
            assert outcome.error is None
            np.testing.assert_array_equal(outcome.value["h"], noisy_loop()(**outcome.case)["h"])
            continue
        with pytest.raises(DivergenceError) as direct:
            noisy_loop()(**outcome.case)
        assert outcome.value is None
        assert isinstance(outcome.error, DivergenceError)
        assert str(outcome.error) == str(direct.value)
        np.testing.assert_array_equal(outcome.error.run["h"], direct.value.run["h"])


@pytest.mark.parametrize("workers", [1, 3, None, 2])
def test_any_number_of_workers_gives_the_same_runs_and_the_same_failures(workers):
    assert_equal_to_a_plain_loop(sweep(noisy_loop(), GRID, workers=workers, progress=False))


@pytest.mark.parametrize("workers", [1, 2])
def test_a_case_cannot_change_the_arguments_of_another(workers):
    cases = {"random": [np.random.default_rng(0)], "repeat": range(3)}
    outcomes = sweep(lambda random, repeat: random.random(), cases, workers=workers)
    assert [outcome.value for outcome in outcomes] == [np.random.default_rng(0).random()] * 3


@pytest.mark.parametrize("workers", [1, 2])
def test_what_cannot_be_pickled_loses_no_other_case(workers):
    class Awkward(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} and {second}")

    def case(kind):
        if kind == "locked error":
            raise ValueError(threading.Lock())
        if kind == "awkward error":
            raise Awkward("salt", "pepper")
        return {"locked value": threading.Lock(), "awkward value": Awkward(1, 2)}.get(kind, kind)

    kinds = ["a", "locked error", "awkward error", "locked value", "awkward value", "z"]
    first, *failed, last = sweep(case, {"kind": kinds}, workers=workers)
    assert (first.value, last.value) == ("a", "z")
    words = ["raised ValueError", "salt and pepper", "returned a lock", "unpickled"]
    for outcome, expected in zip(failed, words, strict=True):
        assert isinstance(outcome.error, RunError)
        assert expected in str(outcome.error)


def test_a_process_that_dies_loses_no_other_case():
    outcomes = sweep(lambda n: os._exit(1) if n in (2, 5) else n, {"n": range(7)}, workers=2)
    assert [outcome.value for outcome in outcomes] == [0, 1, None, 3, 4, None, 6]
    assert "died" in str(outcomes[2].error)


def test_a_bug_keeps_its_traceback():
    (outcome,) = sweep(lambda n: 1 / n, [{"n": 0}], workers=2)
    assert isinstance(outcome.error, ZeroDivisionError)
    assert "in <lambda>" in outcome.error.__notes__[0]


def test_the_progress_bar_counts_the_cases_and_can_be_switched_off(capsys):
    sweep(lambda n: n, {"n": range(3)}, workers=1)
    assert "/3" in capsys.readouterr().err
    sweep(lambda n: n, {"n": range(3)}, workers=1, progress=False)
    assert capsys.readouterr().err == ""


def test_no_cases_give_no_outcomes():
    assert sweep(print, []) == []


@pytest.mark.parametrize(
    ("function", "cases", "workers", "field"),
    [
        (3, [], 1, "function"),
        (print, {"n": 3}, 1, "cases"),
        (print, {"name": "text"}, 1, "cases"),
        (print, [1, 2], 1, "cases"),
        (print, [{}, {"n": threading.Lock()}], 1, r"cases\[1\]"),
        (threading.Lock().locked, [{}], 2, "function"),
        (print, [], 0, "workers"),
    ],
)
def test_bad_settings_are_refused_by_name(function, cases, workers, field):
    with pytest.raises(SettingsError, match=field):
        sweep(function, cases, workers=workers)


def test_a_function_that_no_worker_can_rebuild_is_one_error_and_not_many_failures():
    class Homesick:
        def __call__(self):
            return 1

        def __reduce__(self):
            return int, ("only at home",)

    with pytest.raises(SettingsError, match="function cannot be rebuilt"):
        sweep(Homesick(), [{}, {}], workers=2)


INTERRUPTED = """
import os, pathlib, signal, sys, time
from bioreactor_mpc import sweep

def case(n):
    if n >= 2:
        time.sleep(1)  # for the answers before it to arrive
        pathlib.Path(sys.argv[1], str(os.getpid())).touch()
    time.sleep(0.5 if n < 2 else 600)
    return n

signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    sweep(case, {"n": range(8)}, workers=int(sys.argv[2]), progress=False)
except KeyboardInterrupt as interrupt:
    print([outcome.value for outcome in interrupt.outcomes])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C is sent as a POSIX signal.")
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_the_workers_and_keeps_the_finished_cases(workers, tmp_path):
    command = [sys.executable, "-c", INTERRUPTED, str(tmp_path), str(workers)]
    child = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True)
    try:
        for _ in range(1200):
            if len(list(tmp_path.iterdir())) == workers:
                break
            time.sleep(0.1)
        os.killpg(child.pid, signal.SIGINT)  # A terminal signals the whole group.
        assert child.communicate(timeout=120)[0] == "[0, 1]\n"
    finally:
        if child.poll() is None:
            os.killpg(child.pid, signal.SIGKILL)
    for marker in tmp_path.iterdir():
        with pytest.raises(ProcessLookupError):
            os.kill(int(marker.name), 0)


def test_a_dask_cluster_gives_the_same_outcomes(dask_cluster):
    with dask_cluster.get_client() as client, joblib.parallel_config(backend="dask"):
        outcomes = sweep(noisy_loop(), GRID, progress=False)
        used = {outcome.value for outcome in sweep(lambda n: os.getpid(), {"n": range(4)})}
        assert used <= set(client.run(os.getpid).values())
    assert_equal_to_a_plain_loop(outcomes)
