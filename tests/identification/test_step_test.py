"""Fits of simulated tests, whose truth comes from SciPy's own simulation."""

import json
import warnings

import control
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter, lsim

from bioreactor_mpc import DataError, SettingsError, simulate
from bioreactor_mpc.controllers import GPC, HammersteinMPC
from bioreactor_mpc.identification import FitWarning, fit_step_test
from bioreactor_mpc.identification._response import forced, poles
from bioreactor_mpc.models import Model

# A warning that a test does not expect is a false alarm.
pytestmark = pytest.mark.filterwarnings("error")

T = np.arange(400.0)
SINGLE = 1.0 * (T >= 40)
SEVERAL = np.select([T < 30, T < 130, T < 220, T < 310], [0, 1, -0.5, 0.7], 0)
BINARY = np.repeat(np.random.default_rng(1).integers(0, 2, 200), 2).astype(float)
LAG = ([2], [25, 1])


def response(input, system=LAG, delay=7.5):
    """On a grid four times finer, so that the delay may be a quarter of a sample."""
    fine = np.repeat(input - input[0], 4)
    late = np.append(np.zeros(int(4 * delay)), fine)[: len(fine)]
    return lsim(system, late, np.arange(len(fine)) / 4, interp=False)[1][::4]


def noise(size=0.05, seed=0, count=400):
    return size * np.random.default_rng(seed).standard_normal(count)


def fit(u, y, t=T, **options):
    log = pd.DataFrame({"t": t, "u": u, "y": y})
    return fit_step_test(log, time="t", input="u", output="y", **options)


def doubts(*signals, **options):
    with pytest.warns(FitWarning) as caught:
        found = fit(*signals, **options)
    assert tuple(str(item.message) for item in caught) == found.warnings
    return " ".join(found.warnings)


def values(found):
    return {name: interval.value for name, interval in found.parameters.items()}


@pytest.mark.parametrize(
    ("input", "system", "delay", "options"),
    [
        (SINGLE, LAG, 7.5, {}),
        (SINGLE, ([-3e-4], [1.5, 1]), 0.25, {}),
        (BINARY, ([2], [4, 1]), 31.25, {}),
        (SEVERAL, ([2], [300, 40, 1]), 5, {}),
        (SEVERAL, ([2], [100, 20, 1]), 0, {}),
        (SEVERAL, ([-2], [100, 4, 1]), 12, {}),
        (SEVERAL, ([-30, 2], [300, 40, 1]), 0, {"zeros": 1}),
        (SEVERAL, ([2], [1000, 200, 24, 1]), 3, {"order": 3}),
        (BINARY, ([3, 2], [2000, 900, 250, 25, 1]), 0, {"order": 4, "zeros": 1, "delay": 0}),
    ],
)
def test_exact_data_give_the_exact_model(input, system, delay, options):
    found = fit(input + 500, response(input, system, delay) + 20, **options)
    nominal = found.family().nominal
    np.testing.assert_allclose(nominal.num[0][0], system[0], rtol=5e-3)
    np.testing.assert_allclose(nominal.den[0][0], system[1], rtol=5e-3)
    assert found.delay == pytest.approx(delay, abs=0.05)
    assert found.operating_point == pytest.approx((input[0] + 500, 20), abs=1e-3)
    assert found.fit_percent > 99.8
    assert not found.free_start


@pytest.mark.parametrize("lag", [0.18, 3.7, 4000])
@pytest.mark.parametrize("damping", [1, 1 + 1e-15, 1 - 1e-15, 0.3, 40])
def test_the_response_of_two_lags_is_exact_even_if_they_are_equal(lag, damping):
    found = forced(poles(np.log([lag, damping])), 7.5, 1, SEVERAL)
    for numerator, ours in zip(([1], [1, 0]), found, strict=True):
        theirs = response(SEVERAL, (numerator, [lag**2, 2 * damping * lag, 1]))
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9 * np.abs(theirs).max())


@pytest.mark.parametrize("lag", [0.05, 0.18, 3.7])
@pytest.mark.parametrize("gap", [0, 1e-15, 1e-12])
def test_so_is_the_response_of_three(lag, gap):
    (ours,) = forced(poles(np.log([lag, 1, lag * (1 + gap)])), 7.5, 0, SEVERAL)
    theirs = response(SEVERAL, ([1], [lag**3, 3 * lag**2, 3 * lag, 1]))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9 * np.abs(theirs).max())


GOOD = {
    "one step": SINGLE,
    "one late step": 1.0 * (T >= 290),
    "one step at the second row": 1.0 * (T >= 1),
    "a pulse": 1.0 * ((T >= 50) & (T < 110)),
    "several": SEVERAL,
    "binary": BINARY * 5,
    "square wave": T // 20 % 2,
    "staircase": T // 30,
    "sine": np.sin(T / 12),
    "random": noise(3, seed=5),
    "smooth random": lfilter([1], [1, -0.95], noise(0.5, seed=6)),
}


@pytest.mark.parametrize("size", [0.002, 0.05])
@pytest.mark.parametrize("input", GOOD.values(), ids=GOOD)
def test_good_tests_raise_no_alarm(input, size):
    found = fit(input, response(input) + noise(size) + 1e6)
    assert found.gain == pytest.approx(2, rel=0.06)


def test_neither_noise_nor_a_measured_input_nor_rounding_is_an_alarm():
    y = response(SEVERAL)
    assert fit(SEVERAL, y + noise(0.2)).gain == pytest.approx(2, rel=0.05)
    assert fit(SEVERAL + noise(0.02, seed=1), y + noise()).gain == pytest.approx(2, rel=0.02)
    assert fit(SEVERAL, y.round(1)).gain == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("start", [-3.0, 1.5])
def test_a_start_away_from_rest(start):
    found = fit(SINGLE, response(SINGLE) + start * np.exp(-T / 25) + noise(0.02))
    assert found.free_start
    assert values(found) == pytest.approx({"gain": 2, "delay": 7.5, "a1": 25}, rel=0.04)


def test_a_second_input_biases_the_gain_a_little_and_widens_its_interval():
    other = response(1.0 * ((T > 100) & (T < 260)), ([0.3], [60, 1]))
    alone, both = (fit(SEVERAL, response(SEVERAL) + e + noise(0.02)) for e in (0, other))
    gain = both.parameters["gain"]
    assert abs(gain.value - 2) < np.ptp(gain) < 0.2
    assert np.ptp(gain) > 5 * np.ptp(alone.parameters["gain"])


def test_intervals_cover_the_truth_when_errors_drift():
    truth, hits, errors, widths = {"gain": 2, "delay": 7.5, "a1": 25}, 0, [], []
    for seed in range(30):
        drift = lfilter([0.028], [1, -0.96], noise(1, seed, 700))[300:]
        found = fit(SEVERAL, response(SEVERAL) + drift + noise(0.03, seed + 100), order=1)
        hits += sum(i.lower < truth[name] < i.upper for name, i in found.parameters.items())
        errors.append(found.gain - 2)
        widths.append(found.parameters["gain"].upper - found.gain)
    assert hits >= 0.88 * 90
    assert np.median(widths) < 2 * 1.96 * np.sqrt(np.mean(np.square(errors)))


def test_with_white_noise_the_interval_is_near_the_textbook_one():
    from scipy.optimize import curve_fit

    def step(t, offset, gain, lag, delay):
        return offset + gain * (1 - np.exp(-np.maximum(t - 40 - delay, 0) / lag))

    y = response(SINGLE) + noise()
    best, covariance = curve_fit(step, T, y, [0, 2, 25, 7.4])
    gain = fit(SINGLE, y, order=1).parameters["gain"]
    assert gain.value == pytest.approx(best[1], rel=1e-4)
    assert 0.95 < (gain.upper - gain.value) / (1.96 * covariance[1, 1] ** 0.5) < 1.6


def test_the_validation_data_are_really_left_out():
    y = response(SEVERAL) + noise(0.01)
    clean, spoilt = fit(SEVERAL, y, order=1), fit(SEVERAL, y + 0.22 * (T >= 280), order=1)
    assert clean.validation == "tail"
    np.testing.assert_allclose(spoilt.data["prediction"], clean.data["prediction"], atol=2e-3)
    tail = spoilt.data.dropna()
    miss = np.linalg.norm(tail["output"] - tail["prediction"])
    expected = 100 * (1 - miss / np.linalg.norm(tail["output"] - tail["output"].mean()))
    assert len(tail) == 120
    assert spoilt.fit_percent == pytest.approx(expected) and expected < 60
    assert fit(SINGLE, response(SINGLE) + noise()).validation == "blocks"


def exact(t, at=40.0):
    return 2 - 2 * np.exp(-np.maximum(t - at - 7.5, 0) / 25)


def test_uneven_stamps_gaps_and_sparse_columns():
    t = np.delete(T + noise(0.05), np.s_[200:230])
    u, y = np.full((2, len(t)), np.nan)
    u[[0, 40]], y[::3] = (0, 1), exact(t, t[40])[::3]
    found = fit(u, y, t)
    assert values(found) == pytest.approx(
        {"gain": 2, "delay": 7.5, "a1": 25}, rel=0.02
    )  # a row in three
    assert found.sample_time == pytest.approx(3, rel=0.02)
    assert found.rows == np.isfinite(y).sum() + 1
    assert "resampled" in " ".join(found.notes) and "gap" in " ".join(found.notes)


def test_repeated_and_rounded_stamps():
    found = fit(np.repeat(SINGLE, 2), np.repeat(exact(T), 2), np.repeat((T / 60).round(3), 2))
    assert found.rows == 800 and "repeated stamp" in found.notes[0]
    assert found.sample_time == pytest.approx(1 / 60, rel=1e-4)
    assert found.time_constants == pytest.approx([25 / 60], rel=0.01)


def test_a_log_that_starts_with_the_step():
    with pytest.raises(DataError, match=r"never moved.*initial_input"):
        fit(T * 0 + 5, exact(T, 0))
    found = fit(T * 0 + 5, exact(T, 0), initial_input=4)
    assert values(found) == pytest.approx({"gain": 2, "delay": 7.5, "a1": 25}, rel=1e-3)


@pytest.mark.parametrize(("lag", "hold"), [(5, 40), (4000, 9000)])
def test_a_long_record_keeps_fast_and_slow_dynamics(lag, hold):
    count, pole = 60_000, np.exp(-1 / lag)
    u = np.random.default_rng(0).uniform(size=count)[np.arange(count) // hold]
    y = lfilter(np.append(np.zeros(13), 2 - 2 * pole), [1, -pole], u - u[0])
    found = fit(u, y + noise(0.01, count=count), np.arange(count))
    for name, truth in {"gain": 2, "delay": 12, "a1": lag}.items():
        interval = found.parameters[name]
        assert abs(interval.value - truth) < np.ptp(interval) < 0.02 * max(truth, lag)


@pytest.mark.parametrize("start", [1100, 1500, 2600])
def test_a_brief_test_in_a_long_quiet_record(start):
    t = np.arange(3000.0)
    u = 1.0 * ((t >= start) & (t < start + 30))
    found = fit(u, response(u, ([2], [6, 1]), 2) + noise(0.02, count=3000), t)
    assert found.gain == pytest.approx(2, rel=0.02) and found.fit_percent > 70


def test_dataframes_with_stamps_text_or_an_index():
    stamps = pd.date_range("2024-03-31", periods=400, freq="30s", tz="Europe/London")
    log = pd.DataFrame({"U": SINGLE.astype(bool), "Y (pH)": exact(T)}, index=stamps)
    texts = log.assign(t=stamps.astype(str), U=SINGLE.astype(str))
    before = texts.copy()
    for frame, time in ((log, "index"), (texts, "t")):
        found = fit_step_test(frame, time=time, input="u", output="y")
        assert (found.sample_time, found.units["output"]) == (30, "pH")
        assert found.time_constants == pytest.approx([750], rel=1e-3)
    pd.testing.assert_frame_equal(texts, before)
    texts.loc[stamps[9], "U"] = "on"
    with pytest.raises(DataError, match="row 9: 'on'"):
        fit_step_test(texts, time="t", input="u", output="y")


def test_the_system_replays_the_data_and_a_controller_works_on_it():
    y = response(SEVERAL)
    found = fit(SEVERAL, y)
    np.testing.assert_allclose(
        control.forced_response(found.system(), T, SEVERAL).y[0], y, atol=1e-4
    )
    plant = Model(
        lambda x, y, u: {"x": (u - x) / 7.5, "y": (2 * x - y) / 25},
        states=["x", "y"],
        inputs=["u"],
        outputs=["y"],
    )
    gpc = GPC(found.system(5.0), sample_time=5.0, horizon=15, move_weight=5)
    run = simulate(plant, gpc, duration=500, initial_state=0, initial_input=0, reference=1)
    assert run["y"][-1] == pytest.approx(1, abs=1e-3)


def test_the_family_holds_the_intervals():
    found = fit(SEVERAL, response(SEVERAL) + noise())
    family = found.family()
    gains = [vertex.dcgain() for vertex in family.vertices()]
    assert (min(gains), max(gains)) == pytest.approx(found.parameters["gain"][1:])
    assert family.delay == found.delay


def test_hammerstein_models():
    u = np.array([2, 4, 1, 5, 3, 1.5, 4.5, 2.5])[(T // 50).astype(int)]
    y = response(u**2, ([2], [10, 1]), 3) + 50 + noise()
    known, fitted = fit(u, y, static_map=np.square), fit(u, y, degree=2)
    assert values(known) == pytest.approx({"gain": 2, "delay": 3, "a1": 10}, rel=0.01)
    assert values(fitted) == pytest.approx({"gain": 12, "delay": 3, "a1": 10}, rel=0.01)
    levels, curve = np.linspace(1, 5, 9), fitted.static_map
    np.testing.assert_allclose(fitted.gain * curve(levels), 42 + 2 * levels**2, atol=0.05)
    np.testing.assert_allclose(curve.inverse(curve(2 * levels - 3)), 2 * levels - 3, atol=1e-9)
    listed = json.loads(fitted.to_json())["static_map"]["coefficients"]
    np.testing.assert_allclose(np.polyval(listed, levels), curve(levels))

    plant = Model(lambda y, u: {"y": (42 + 2 * u**2 - y) / 10}, states=["y"], inputs=["u"])
    mpc = HammersteinMPC(
        curve,
        fitted.system(5.0),
        sample_time=5.0,
        horizon=8,
        move_weight=300,
        input_bounds=(1, 5),
        forgetting=None,
    )
    run = simulate(plant, mpc, duration=400, initial_state=50, initial_input=2, reference=74)
    assert run["u"][-1] == pytest.approx(4, abs=1e-3)
    assert "not monotonic" in doubts(u, response((u - 2) ** 2) + noise(), degree=2)


def closed_loop(law, *, size, load=0.0, setpoint=SEVERAL, seed=0):
    errors, upsets = noise(size, seed), load * lfilter([0.3], [1, -0.95], noise(1, seed + 1))
    u, y, state, total = np.zeros(400), np.zeros(400), 0.0, 0.0
    for k in range(400):
        y[k] = state + errors[k] + upsets[k]
        total += setpoint[k] - y[k]
        u[k] = law(setpoint[k] - y[k], total, u[k - 1])
        state += 0.06 * (2 * u[k - 2] - state)
    return u, y


def pi(error, total, previous):
    return 1.2 * error + 0.08 * total


def relay(error, total, previous):
    return previous if abs(error) < 0.2 else np.sign(error)


LOOPS = {
    "PI, set-point steps": closed_loop(pi, size=0.02),
    "PI, no noise": closed_loop(pi, size=0),
    "PI, regulating": closed_loop(pi, size=0.01, load=0.2, setpoint=0 * T),
    "PI, rounded": np.round(closed_loop(pi, size=0.02, load=0.1), 2),
    "PI, logged slowly": np.array(closed_loop(pi, size=0.02, load=0.2))[:, ::3],
    "PI, saturating": closed_loop(lambda *a: np.clip(pi(*a), -0.3, 0.6), size=0.02),
    "P": closed_loop(lambda e, *_: 2 * e, size=0.02, load=0.2, setpoint=0 * T),
    "P, no noise": closed_loop(lambda e, *_: 2 * e, size=0),
    "I": closed_loop(lambda e, total, _: 0.02 * total, size=0.02),
    "on-off": closed_loop(relay, size=0.02, setpoint=0 * T + 0.5),
    "on-off, no noise": closed_loop(relay, size=0, setpoint=0 * T + 0.5),
    "on-off, set-point steps": closed_loop(relay, size=0.02),
}


@pytest.mark.parametrize("signals", LOOPS.values(), ids=LOOPS)
def test_closed_loops_are_recognised(signals):
    assert "closed loop" in doubts(*signals, T[: len(signals[0])])


@pytest.mark.parametrize(
    ("reason", "u", "y"),
    [
        ("hardly determined", SEVERAL, noise()),
        ("only noise", 5 + noise(seed=1), exact(T) + noise()),
        ("predicts poorly", SEVERAL, response(SEVERAL) + 2 * np.sin(T / 9)),
        ("steady state", SINGLE, np.cumsum(SINGLE) / 100 + noise()),
        ("steady state", SINGLE, response(SINGLE, ([2], [900, 1])) + noise(0.01)),
        ("Log faster", SEVERAL, np.roll(SEVERAL, 1) + noise(0.01)),
        ("(row 77), first to -9999", SEVERAL, np.where(T == 77, -9999, response(SEVERAL))),
        ("cumulative", T // 9, noise()),
        ("score is poor: 20 %", SEVERAL, response(SEVERAL) + noise(0.6)),
    ],
)
def test_data_that_cannot_support_a_model_say_why(reason, u, y):
    assert reason in doubts(u, y)


def test_a_good_score_does_not_excuse_a_useless_interval():
    with pytest.warns(FitWarning, match="dynamics are hardly determined.*a4 is"):
        found = fit(SEVERAL, response(SEVERAL) + noise(), order=4)
    assert found.fit_percent > 80


def test_a_step_hidden_in_a_gap():
    kept = (T < 25) | (T > 55)
    assert "during the gap" in doubts(SINGLE[kept], exact(T)[kept], T[kept])


@pytest.mark.parametrize(
    ("message", "signals", "options"),
    [
        ("input never moved", (0 * T, noise()), {}),
        ("output never moved", (SINGLE, 0 * T + 7), {}),
        ("too near the end", (1.0 * (T > 397), noise()), {}),
        ("too few rows", (T[:5], T[:5], T[:5]), {}),
        ("too few rows", (T[:12], T[:12], T[:12]), {"order": 4, "zeros": 4}),
        ("does not advance", (SINGLE, noise(), 0 * T), {}),
        ("nearly all gaps.*row 399", (SINGLE, noise(), np.append(T[:-1], 1e9)), {}),
        ("visits 2 levels", (SINGLE, noise()), {"degree": 2}),
        ("row 3: 'y' is infinite", (SINGLE, np.where(T == 3, np.inf, 1.0)), {}),
    ],
)
def test_data_with_nothing_to_fit(message, signals, options):
    with pytest.raises(DataError, match=message):
        fit(*signals, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"order": 0},
        {"order": 5},
        {"zeros": 2, "order": 1},
        {"delay": -1},
        {"delay": 1e3},
        {"degree": 2, "zeros": 1},
        {"static_map": 3},
        {"static_map": lambda u: u * np.nan},
        {"initial_input": np.nan},
    ],
)
def test_bad_settings_are_named(options):
    with pytest.raises(SettingsError, match=next(iter(options))):
        fit(SINGLE, exact(T), **options)


@pytest.mark.parametrize("seed", range(25))
def test_any_numbers_end_in_a_finite_model_or_a_data_error(seed):
    random = np.random.default_rng(seed)
    count = int(random.choice([10, 12, 16, 45]))
    t = np.cumsum(random.choice([0, 1, 1, 1, 1.3, 7], count)) * 10.0 ** random.integers(-6, 6)
    u, y = (
        random.choice([0, 0, 1, random.normal()], count) * 10.0 ** random.integers(-9, 9)
        for _ in "uy"
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        try:
            found = json.loads(fit(u, y, t, zeros=seed % 2).to_json())
        except DataError as error:
            assert "too" in str(error)
        else:
            assert np.isfinite([found["gain"], found["fit_percent"], found["delay"]]).all()
