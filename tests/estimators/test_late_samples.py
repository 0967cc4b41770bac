"""The Kalman filters on rare and late samples, within bounds, and over recorded data."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.optimize import nnls

from bioreactor_mpc import (
    DataError,
    DivergenceError,
    Observation,
    RunError,
    SettingsError,
    simulate,
    steps,
)
from bioreactor_mpc.controllers import OpenLoop
from bioreactor_mpc.estimators import EKF, AdaptiveEKF
from bioreactor_mpc.models import Model, fermenter

pytestmark = pytest.mark.filterwarnings("error")

SPRING = Model(lambda a, b, u: {"a": b, "b": u - a - b}, states=["a", "b"], inputs=["u"])
LINEAR = EKF(
    SPRING,
    sample_time=0.5,
    initial_state=0,
    initial_covariance=1,
    process_covariance=0.1,
    measurement_covariance=[0.2, 0.01],
)
FERMENTER, START, FEED = fermenter(), [7.0, 5.0, 25.0], [0.164, 23.4]
TUNING = {
    "sample_time": 0.5,
    "initial_state": START,
    "process_covariance": 0.03**2,
    "measurement_covariance": 0.1**2,
}
PLAIN = EKF(FERMENTER, **TUNING)
ADAPTIVE = AdaptiveEKF(FERMENTER, **TUNING, parameter_bounds={"cell_yield": (0.2, 0.8)})


def conditioned(times, inputs, samples):
    """The mean and deviation of LINEAR's last state, from the joint Gaussian of its whole path.

    Each sample is a row, a state and a value. Nothing here is recursive.
    """
    mean, shocks, variances = np.zeros((len(times), 2)), np.eye(2 * len(times)), [1.0, 1.0]
    for k, gap in enumerate(np.diff(times)):
        step = expm(gap * np.array([[0, 1, 0], [-1, -1, 1], [0, 0, 0]]))
        mean[k + 1] = step[:2] @ [*mean[k], inputs[k]]
        shocks[2 * k + 2 : 2 * k + 4] += step[:2, :2] @ shocks[2 * k : 2 * k + 2]
        variances += [0.1 * gap / 0.5] * 2
    joint = shocks * variances @ shocks.T
    seen = [2 * row + state for row, state, _ in samples]
    spread = joint[np.ix_(seen, seen)] + np.diag([(0.2, 0.01)[state] for _, state, _ in samples])
    gain = np.linalg.solve(spread, joint[seen, -2:]).T
    errors = [value - mean[row, state] for row, state, value in samples]
    return [
        *mean[-1] + gain @ errors,
        *(joint[-2:, -2:] - gain @ joint[seen, -2:]).diagonal() ** 0.5,
    ]


def believed(run, row):
    return [run[name][row] for name in ("a_hat", "b_hat", "a_sd", "b_sd")]


def ferment(estimator, plant=FERMENTER, **options):
    feed = OpenLoop(steps({0: FEED, 2: [0.12, 26], 8: [0.2, 20]}), sample_time=0.5)
    start = {"duration": 20, "initial_state": START, "initial_input": FEED, "noise": 0.1}
    return simulate(plant, feed, estimator, **start | options)


@pytest.mark.parametrize("delays", [(0, 2), (1, 7)])
def test_on_a_linear_plant_it_is_the_exact_filter_of_what_has_come_in(delays):
    run = simulate(
        SPRING,
        OpenLoop(np.sin, sample_time=0.5),
        LINEAR,
        duration=10,
        initial_state=[1, -1],
        initial_input=0,
        noise=0.3,
        sample_every={"b": 1.5},
        sample_delay={"a": delays[0] / 2, "b": delays[1] / 2},
    )
    for now in range(1, len(run)):
        known = [
            (row, state, value)
            for state, name in enumerate("ab")
            for row, value in enumerate(run[f"{name}_measured"])
            if row + delays[state] <= now and np.isfinite(value)
        ]
        exact = conditioned(run.t[: now + 1], run["u"], known)
        assert believed(run, now) == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize("estimator", [PLAIN, ADAPTIVE, replace(ADAPTIVE, horizon=2)])
def test_once_a_result_is_in_the_filter_equals_one_that_had_it_on_time(estimator):
    rare = {"sample_every": {"S": 4}, "measured": ["growth_max"]}
    rare["disturbances"] = {"cell_yield": 0.5, "growth_max": lambda t: 0.48 + 0.002 * t}
    on_time, late = ferment(estimator, **rare), ferment(estimator, **rare, sample_delay={"S": 2})
    waiting = late.t % 4 < 2
    for name in late.signals:
        np.testing.assert_array_equal(late[name][~waiting], on_time[name][~waiting])
    assert (late["S_sd"] != on_time["S_sd"])[waiting].all()
    assert set(late.fallback) == {"no-sample"}


@pytest.mark.parametrize(
    ("late", "error", "message"),
    [
        ({3: [np.nan, 1]}, RunError, "late sample of output 2 has no gap to fill"),
        ({1: [1, np.nan]}, RunError, "late sample of output 1 has no gap to fill"),
        ({1: [np.nan, np.inf]}, RunError, "infinite"),
        ({0: [np.nan, 1]}, SettingsError, "age in late"),
        ({1: [1]}, SettingsError, "for each output"),
    ],
)
def test_a_late_sample_that_fits_nowhere_is_refused(late, error, message):
    update = LINEAR.start()
    seen = Observation(measurement=np.array([0, np.nan]), previous_input=np.zeros(1))
    update(seen)
    with pytest.raises(error, match=message):
        update(replace(seen, step=1, late=late))


def test_an_estimate_beyond_a_bound_goes_to_the_likeliest_state_within_it():
    P = np.array([[1, 0.8], [0.8, 1]])
    free = replace(LINEAR, initial_state=[0.1, 3], initial_covariance=P)
    seen = Observation(measurement=np.array([-1, np.nan]), previous_input=np.zeros(1))
    assert free.start()(seen).state[0] < 0
    root = np.linalg.cholesky(np.linalg.inv(P)).T
    rows, sides = np.vstack([root, [0.2**-0.5, 0]]), [*root @ [0.1, 3], -(0.2**-0.5)]
    bounded = replace(free, state_bounds=(0, None)).start()(seen).state
    assert bounded == pytest.approx(nnls(rows, np.array(sides))[0])


def fed_batch(X, S, V, F, c):
    growth = 0.3 * S / (0.5 + S)
    dilution = F / V
    return {
        "X": (growth - dilution) * X,
        "S": dilution * (100 - S) - growth * X / 0.5,
        "V": F,
        "CER": c * growth * X,
    }


FED_BATCH = Model(
    fed_batch, states=["X", "S", "V"], inputs=["F"], outputs=["CER", "X"], parameters={"c": 1}
)
SOFT = {"sample_time": 0.25, "measurement_covariance": [0.02**2, 0.1**2], "state_bounds": (0, None)}
FITTING = AdaptiveEKF(
    FED_BATCH,
    **SOFT,
    initial_state=[1, 10, 1],
    initial_covariance=[0.1, 1, 0],
    process_covariance=[1e-3, 1e-3, 0],
    parameter_bounds={"c": (0.5, 2)},
    horizon=20,
)
AUGMENTED = EKF(
    replace(
        FED_BATCH,
        equations=lambda X, S, V, F, c: fed_batch(X, S, V, F, c) | {"c": 0},
        states=["X", "S", "V", "c"],
        parameters={},
    ),
    **SOFT,
    initial_state=[1, 10, 1, 1],
    initial_covariance=[0.1, 1, 0, 0.3**2],
    process_covariance=[1e-3, 1e-3, 0, 0],
)


def feed(estimator, rate=0.02, **options):
    start = {"duration": 24, "initial_state": [1, 10, 1], "initial_input": rate}
    truth = {"disturbances": {"c": 1.2}, "noise": {"CER": 0.02, "X": 0.1}}
    pump = OpenLoop(rate, sample_time=0.25)
    return simulate(FED_BATCH, pump, estimator, **start | truth | options)


@pytest.mark.parametrize("estimator", [FITTING, AUGMENTED], ids=["adaptive", "augmented"])
def test_late_biomass_samples_at_least_halve_the_soft_sensors_error(estimator):
    def error(**laboratory):
        runs = [feed(estimator, seed=seed, **laboratory) for seed in range(10)]
        return np.sqrt(np.mean([(run["X"] - run["X_hat"]) ** 2 for run in runs]))

    helped, alone = error(sample_every={"X": 4}, sample_delay={"X": 1}), error(missing={"X": True})
    print(f"\n{helped:.2f} g/L RMS with samples, {alone:.2f} without")
    assert helped < min(alone, 0.61) / 2


@pytest.mark.parametrize("estimator", [FITTING, AUGMENTED], ids=["adaptive", "augmented"])
def test_concentrations_stay_non_negative_when_the_sugar_runs_out(estimator):
    batch = partial(feed, rate=0, duration=12, sample_every={"X": 2}, sample_delay={"X": 1})
    assert batch(replace(estimator, state_bounds=None))["S_hat"].min() < 0
    run = batch(estimator)
    assert run["S_hat"].min() == 0
    assert run["X_hat"][-1] == pytest.approx(run["X"][-1], abs=0.2)


@dataclass
class Shaken:
    """The fermenter, with the process noise that the filters expect."""

    random: np.random.Generator

    def __getattr__(self, name):
        return getattr(FERMENTER, name)

    def advance(self, *arguments):
        return FERMENTER.advance(*arguments) + self.random.normal(0, 0.03, 3)


@pytest.mark.parametrize(
    ("estimator", "cell_yield", "margin"),
    [(PLAIN, 0.4, 0.03), (replace(ADAPTIVE, horizon=10), 0.45, 0.07)],
    ids=["plain", "adaptive"],
)
def test_the_band_holds_the_truth_about_as_often_as_it_claims(estimator, cell_yield, margin):
    random, names = (
        np.random.default_rng(0),
        ["X", "S", "P", *vars(estimator).get("parameter_bounds", ())],
    )
    laboratory = {"sample_every": {"S": 2}, "sample_delay": {"S": 1}, "duration": 40}
    errors = []
    for seed in range(30):
        start, truth = random.normal(START, 0.03), {"cell_yield": cell_yield}
        run = ferment(
            estimator,
            Shaken(random),
            initial_state=start,
            seed=seed,
            disturbances=truth,
            **laboratory,
        )
        errors.append([abs(run[name] - run[f"{name}_hat"]) / run[f"{name}_sd"] for name in names])
    wide, narrow = ((np.array(errors) < z).mean(axis=(0, 2)) for z in (1.96, 0.6745))
    print(
        f"\n{names}: {wide.round(3)} within the 95 % band, {narrow.round(3)} within the 50 % band"
    )
    assert wide == pytest.approx(0.95, abs=margin)
    assert narrow == pytest.approx(0.5, abs=2 * margin)


@pytest.mark.parametrize("estimator", [PLAIN, ADAPTIVE])
def test_a_replay_of_a_run_gives_the_estimates_of_that_run(estimator):
    upset = {"disturbances": {"growth_max": steps({0: 0.48, 5: 0.5})}, "measured": ["growth_max"]}
    run = ferment(estimator, sample_every={"S": 2}, **upset)
    again = estimator.replay(run.to_pandas(), columns={"X": "X_measured", "S": "S_measured"})
    for name in again.signals:
        np.testing.assert_allclose(again[name], run[name], rtol=1e-12)
        assert again.units[name] == run.units[name]
    assert again.fallback.tolist() == run.fallback.tolist()
    assert len(again.plot().axes) == 5


PUMP = pd.DataFrame({"hours": [3.0, 3.9, 6.05], "u": [1, -1, 2], "note": "fine"})
PROBE = pd.DataFrame({"hours": [3.1, 3.43, 3.9, 4.2, 7.0], "a": [0.3, np.nan, 0.5, 0.4, 1]})
BENCH = pd.DataFrame({"hours": [6.3, 3.9, 6.3], "speed": [-0.2, 0.6, -0.1]})
replay = partial(LINEAR.replay, time="hours", columns={"b": "speed"})


def test_uneven_times_in_several_tables_give_the_exact_filter():
    run = replay(PUMP, PROBE, BENCH)
    assert {3.0, 3.1, 3.9, 4.2, 6.05, 6.3, 7.0} < set(run.t) and np.diff(run.t).max() <= 0.55
    inputs = np.select([run.t < 3.9, run.t < 6.05], [1, -1], 2)
    known = [
        (np.searchsorted(run.t, time), state, value)
        for state, table in enumerate([PROBE.dropna(), BENCH])
        for time, value in table.to_numpy()
    ]
    assert believed(run, -1) == pytest.approx(conditioned(run.t, inputs, known), abs=1e-7)


def test_the_adaptive_filter_finds_a_parameter_from_uneven_times():
    decay = Model(lambda c, k: {"c": -k * c}, states=["c"], parameters={"k": 1})
    times = np.array([0, 0.13, 0.5, 0.5, 0.61, 2.0])
    table = pd.DataFrame({"t": times, "c": 7 * np.exp(-0.4 * times)})
    tuning = TUNING | {"initial_state": 7, "parameter_bounds": {"k": (0, 2)}}
    assert AdaptiveEKF(decay, **tuning).replay(table)["k_hat"][1:] == pytest.approx(0.4, rel=1e-3)
    plain = EKF(decay.with_parameters(k=0.4), **TUNING | {"initial_state": 7}).replay(table)
    assert plain["c_hat"] == pytest.approx(7 * np.exp(-0.4 * plain.t))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([PUMP, PROBE], "no table has the column 'speed'"),
        ([PROBE, BENCH], "no table has the column 'u'"),
        ([PUMP, PROBE, "bench.csv"], "table 3 must be a DataFrame"),
        (
            [PUMP, PROBE, BENCH[["speed"]]],
            "table 3 has no column for the time, 'hours'. It has: sp",
        ),
        ([PUMP, PROBE, BENCH[["hours"]]], "table 3 has no column for any of u, a, b"),
        ([PUMP, PROBE[:0], BENCH[:0]], "no sample of a or b"),
        ([PUMP[1:], PROBE, BENCH], "u has no value at the start"),
        ([PUMP, PROBE.assign(a="high"), BENCH], "'a' in table 2 must be one column of finite"),
        ([PUMP, PROBE.assign(a=np.inf), BENCH], "'a' in table 2 must be one column of finite"),
        ([PUMP.assign(hours=pd.Timestamp("2020")), PROBE, BENCH], "'hours' in table 1 must be"),
        ([PUMP, PROBE.assign(hours=np.nan), BENCH], "value of a with no time"),
        ([PUMP, PROBE, BENCH.assign(hours=1e9)], "in the model's unit of time"),
    ],
)
def test_bad_tables_are_refused(tables, message):
    with pytest.raises(DataError, match=message):
        replay(*tables)


def test_a_replay_that_fails_says_where_and_keeps_the_rows_before():
    runaway = replace(SPRING, equations=lambda a, b: {"a": -a, "b": 20 * b}, outputs=["a"])
    ekf = replace(LINEAR, model=runaway, measurement_covariance=1)
    with pytest.raises(DivergenceError, match=r"row 12 \(t = 6\): the filter has") as failure:
        ekf.replay(pd.DataFrame({"t": [0, 10], "a": 0, "u": 0}))
    assert len(failure.value.run) == 12
