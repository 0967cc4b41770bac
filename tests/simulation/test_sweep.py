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
from bioreactor_mpc.simulation import _cluster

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


def test_a_case_that_exits_loses_no_other_case():
    first, second = sweep(lambda n: n or sys.exit(3), {"n": [0, 1]}, workers=2)
    assert "exit(3)" in str(first.error) and second.value == 1


def test_an_error_in_on_outcome_keeps_the_finished_cases():
    with pytest.raises(ZeroDivisionError) as caught:
        sweep(lambda n: n, {"n": [2, 0, 1]}, workers=1, on_outcome=lambda done: 1 / done.value)
    assert [outcome.value for outcome in caught.value.outcomes] == [2, 0]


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


@pytest.fixture
def client(dask_cluster):
    """A client that `sweep` uses, with both workers up."""
    with dask_cluster.get_client() as client, joblib.parallel_config(backend="dask"):
        client.wait_for_workers(2)
        yield client


@pytest.fixture
def mortal_workers(monkeypatch):
    """Starts workers that nothing restarts, on a cluster that `sweep` soon gives up on."""
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(_cluster, "_PATIENCE", 1.0)
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": quiet}
    with (
        distributed.LocalCluster(n_workers=0, protocol="tcp", **local) as cluster,
        cluster.get_client() as client,
        joblib.parallel_config(backend="dask", wait_for_workers_timeout=1),
    ):
        options = ["--no-nanny", "--no-dashboard", "--nthreads=1", "--host=127.0.0.1"]
        command = [sys.executable, "-m", "dask", "worker", cluster.scheduler_address, *options]
        workers = []

        def start(count):
            for _ in range(count):
                workers.append(subprocess.Popen([*command, "--dashboard-address=127.0.0.1:0"]))
            client.wait_for_workers(count, timeout=120)

        yield start
        for worker in workers:
            worker.kill()
            worker.wait()


def test_a_case_that_kills_its_dask_worker_runs_twice_and_loses_no_other(client, tmp_path):
    def case(n):
        if n in (2, 5):
            (tmp_path / f"{n}-{os.getpid()}").touch()
            os._exit(1)
        return n

    outcomes = sweep(case, {"n": range(9)})
    assert [outcome.value for outcome in outcomes] == [0, 1, None, 3, 4, None, 6, 7, 8]
    assert "died" in str(outcomes[2].error) and "died" in str(outcomes[5].error)
    assert len(list(tmp_path.iterdir())) == 4


def test_a_dask_worker_that_dies_once_is_not_blamed_on_its_case(client, tmp_path):
    def case():
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return "done"

    assert sweep(case, [{}])[0].value == "done"


def test_a_sweep_in_a_case_stays_on_its_dask_worker(client):
    def case(n):
        inner = sweep(lambda m: (os.getpid(), n * m), {"m": range(3)}, progress=False)
        return [outcome.value for outcome in inner] == [(os.getpid(), n * m) for m in range(3)]

    assert [outcome.value for outcome in sweep(case, {"n": range(5)})] == [True] * 5


def test_sweeps_that_occupy_every_dask_worker_leave_room_for_their_cases(client):
    def task(n):
        with joblib.parallel_config(backend="dask"):
            return [outcome.value for outcome in sweep(lambda m: n * m, {"m": range(3)})]

    futures = client.map(task, [1, 2, 3])
    assert [future.result(120) for future in futures] == [[0, 1, 2], [0, 2, 4], [0, 3, 6]]


def test_ctrl_c_withdraws_the_cases_that_dask_has_not_begun(client, tmp_path):
    def case(n):
        (tmp_path / str(n)).touch()
        time.sleep(0.5)

    with pytest.raises(KeyboardInterrupt) as caught:
        sweep(case, {"n": range(40)}, on_outcome=lambda done: signal.default_int_handler(2, None))
    assert len(caught.value.outcomes) == 1
    assert [outcome.value for outcome in sweep(lambda n: n, {"n": range(4)})] == [0, 1, 2, 3]
    assert len(list(tmp_path.iterdir())) < 20


def test_an_interrupt_in_a_case_reaches_the_caller_and_spares_the_dask_workers(client):
    before = client.run(os.getpid)
    with pytest.raises(KeyboardInterrupt):
        sweep(lambda: signal.default_int_handler(2, None), [{}])
    assert client.run(os.getpid) == before


def test_a_closed_client_is_an_error_that_keeps_the_finished_cases(client):
    with pytest.raises(RunError, match="client was closed") as caught:
        sweep(lambda n: time.sleep(0.3), {"n": range(40)}, on_outcome=lambda done: client.close())
    assert 1 <= len(caught.value.outcomes) < 40
    with pytest.raises(RunError, match="client was closed"):
        sweep(lambda n: n, {"n": range(2)})


def test_a_cluster_with_no_worker_left_is_an_error_and_no_case_is_blamed(mortal_workers, tmp_path):
    def case(n):
        if (tmp_path / "begun").exists():
            time.sleep(1)  # for the first answer to arrive
            os._exit(1)
        (tmp_path / "begun").touch()
        return os.getpid()

    mortal_workers(1)
    with pytest.raises(RunError, match="no worker for 1 s") as caught:
        sweep(case, {"n": range(4)})
    (outcome,) = caught.value.outcomes
    assert outcome.error is None and outcome.value != os.getpid()


def test_a_case_that_kills_the_last_worker_too_gets_its_outcome(mortal_workers):
    mortal_workers(2)
    outcomes = sweep(lambda n: n or os._exit(1), {"n": range(5)})
    assert [outcome.value for outcome in outcomes] == [None, 1, 2, 3, 4]
    assert "died" in str(outcomes[0].error)
