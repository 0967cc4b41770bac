"""Missing samples, in the controllers and estimators on linear models."""

import control
import numpy as np
import pytest
from control import tf

from bioreactor_mpc import Observation, RunError, simulate, steps
from bioreactor_mpc.controllers import (
    BMPC,
    GPC,
    ILC,
    INMPC,
    PI,
    HammersteinMPC,
    OffsetFreeMPC,
    OpenLoop,
    StateSpaceGPC,
)
from bioreactor_mpc.estimators import (
    EWMA,
    DisturbanceObserver,
    RecursiveLeastSquares,
    TrimmedMedian,
)
from bioreactor_mpc.models import LinearPlant

LAG, LEVEL = tf(2, [3, 1]), tf(1, [2, 1, 0])
TWO = control.ss([[-1, 0.5], [0, -2]], [[1, 0], [0.3, 1]], np.eye(2), 0)
AHEAD = {"sample_time": 1, "horizon": 8}


class Same:
    reach = (-np.inf, np.inf)
    __call__ = inverse = staticmethod(lambda value: value)


def loop(system, controller, estimator=None, **options):
    options = {"duration": 30, "initial_state": 0, "initial_input": 0, "reference": 1} | options
    return simulate(LinearPlant(system, sample_time=1), controller, estimator, **options)


@pytest.mark.parametrize("kind", [OffsetFreeMPC, StateSpaceGPC])
def test_an_exact_model_loses_nothing_by_a_gap(kind):
    controller = kind(LAG, **AHEAD)
    run = loop(LAG, controller, missing=lambda t: 2 <= t <= 5, keep_plans=True)
    np.testing.assert_allclose(run["u"], loop(LAG, controller)["u"], atol=1e-12)
    assert run.fallback[:7].tolist() == ["", "", *["no-sample"] * 4, ""]


@pytest.mark.parametrize("every", [2, 7])
@pytest.mark.parametrize(
    "controller",
    [
        OffsetFreeMPC(LEVEL, **AHEAD, disturbance="input"),
        OffsetFreeMPC(LEVEL, **AHEAD, disturbance="input", observer_poles=[0, 0, 0]),
        StateSpaceGPC(LEVEL, **AHEAD),
    ],
)
def test_sparse_samples_still_remove_a_load_on_an_integrator(controller, every):
    load = {"u_offset": steps({0: 0, 10: 0.1})}
    run = loop(LEVEL, controller, duration=200, missing=lambda t: t % every != 1, disturbances=load)
    assert run.fallback[0] == "no-sample"
    assert np.abs(run.error()[-20:]).max() < 1e-6


@pytest.mark.parametrize("kind", ["output", "input"])
def test_a_late_first_sample_sets_the_level_at_once(kind):
    observe = DisturbanceObserver(LAG, sample_time=1, disturbance=kind).start()
    first, _, third = (
        observe(Observation(measurement=np.array([y]), previous_input=np.ones(1), step=step))
        for step, y in enumerate([np.nan, np.nan, 50.0])
    )
    assert (first.fallback, third.fallback) == ("no-sample", "")
    assert first.signals["p1_hat"] == pytest.approx(0, abs=1e-9)
    assert third.signals["p1_hat"] == pytest.approx(48 if kind == "output" else 24)


def test_the_output_that_is_there_is_used():
    run = loop(
        TWO,
        OpenLoop([1, 0], sample_time=1),
        DisturbanceObserver(TWO, sample_time=1),
        missing=lambda t: [t > 2, False],
        disturbances={"y1_offset": steps({0: 0, 5: 9}), "y2_offset": steps({0: 0, 5: 0.4})},
    )
    assert [run["p1_hat"][-1], run["p2_hat"][-1]] == pytest.approx([0, 0.4], abs=1e-5)


def test_the_gain_after_a_gap_is_that_of_a_random_walk():
    run = loop(
        LAG,
        OpenLoop(0, sample_time=1),
        DisturbanceObserver(LAG, sample_time=1),
        missing=lambda t: 5 <= t < 8,
        disturbances={"y_offset": steps({0: 0, 6: 1})},
    )
    variance = (1 + 5**0.5) / 2 + 3  # the steady one, and one more for each missing sample
    assert run["p1_hat"][7:9] == pytest.approx([0, variance / (variance + 1)])


def test_bmpc_learns_through_gaps():
    variances = {"noise": 1e-4, "batch": 1e-3, "drift": 1e-2, "initial": 1.0}
    controller = BMPC(
        2.6 * (1 - np.exp(-np.arange(30) / 3)),
        **AHEAD,
        change_weight=0.1,
        transform=lambda y: y,
        **{f"{name}_variance": value for name, value in variances.items()},
    )
    ramp = {"reference": lambda t: t / 30, "batches": 8, "keep_plans": True}
    run = loop(LAG, controller, missing=lambda t: t % 3 == 0 and t < 25, **ramp)
    assert run.batch(8).fallback[:4].tolist() == ["no-sample", "", "", "no-sample"]
    assert run.batch(8).rms() < run.batch(1).rms() / 100
    assert np.isfinite(run.plans[33]["y"][1:]).all()
    assert not loop(LAG, controller, missing=True, **ramp | {"reference": 0})["u"].any()


@pytest.mark.parametrize(
    "controller",
    [
        PI(gain=1, integral_time=3, sample_time=1),
        GPC(LAG, **AHEAD),
        HammersteinMPC(Same(), LAG, **AHEAD),
        ILC(gain=0.1, sample_time=1),
        INMPC(lambda *path: path, **AHEAD, change_weight=1),
    ],
    ids=lambda controller: type(controller).__name__,
)
@pytest.mark.parametrize("step", [0, 3])
def test_the_others_name_the_signal(controller, step):
    message = rf"step {step} .* of y is missing \(NaN\), and {type(controller).__name__} needs"
    with pytest.raises(RunError, match=message):
        observer = DisturbanceObserver(LAG, sample_time=1)
        loop(LAG, controller, observer, batches=2, missing=lambda t: t == step)


def test_pi_needs_only_the_outputs_that_it_controls():
    pi = PI(gain=1, integral_time=1, sample_time=1, pairing=[1])
    assert loop(TWO[:, 0], pi, duration=300, missing=[True, False])["y2"][-1] == pytest.approx(1)
    with pytest.raises(RunError, match="of y2 is missing"):
        loop(TWO[:, 0], pi, missing=True)


def test_least_squares_skips_a_missing_sample():
    fit = RecursiveLeastSquares([0, 0], initial_covariance=1e9, forgetting=1)
    rows = [([0, 1], 3.1), ([1, 1], np.nan), ([2, 1], 6.8), ([np.nan, 1], 0), ([4, 1], 11.2)]
    assert np.isnan([fit.update(*row) for row in rows]).tolist() == [0, 1, 0, 1, 0]
    assert fit.coefficients == pytest.approx(np.polyfit([0, 2, 4], [3.1, 6.8, 11.2], 1))


@pytest.mark.parametrize(("dropped", "expected"), [(0, np.nanmean), (2, np.nanmedian)])
def test_the_trimmed_median_leaves_missing_samples_out(dropped, expected):
    batch = np.random.default_rng(0).normal(size=30)
    batch[[4, 9, 10, 14, 15, 17, 18]] = np.nan
    smooth = TrimmedMedian(half_width=2, drop_lowest=dropped, drop_highest=dropped).start()
    assert smooth(batch)[2:-2] == pytest.approx([expected(batch[t : t + 5]) for t in range(26)])
    assert np.isnan(smooth(np.full((6, 2), np.nan))).all()


def test_the_moving_average_keeps_its_value_through_a_gap():
    average = EWMA(weight=0.5).start()
    average([np.nan, 2, 2, np.nan])
    np.testing.assert_array_equal(average([4, np.nan, 4, np.nan]), [4, 2, 3, np.nan])
