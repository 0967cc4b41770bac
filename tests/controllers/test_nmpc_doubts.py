"""NMPC and its filters with idle settings, missing samples and extreme units."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from bioreactor_mpc import DivergenceError, RunError, SettingsWarning, simulate
from bioreactor_mpc.controllers import (
    NMPC,
    EconomicTarget,
    OffsetFreeTarget,
    OpenLoop,
    OperatingPoint,
)
from bioreactor_mpc.estimators import EKF, AdaptiveEKF
from bioreactor_mpc.models import Model

pytestmark = pytest.mark.filterwarnings("error::bioreactor_mpc.SettingsWarning")

TANK = Model(lambda h, q: {"h": q - h}, states=["h"], inputs=["q"])
REST = OperatingPoint(1, 1)
PLAIN = NMPC(
    TANK,
    sample_time=0.5,
    horizon=8,
    target=REST,
    state_weight=1,
    input_weight=0.1,
    input_bounds=(0, 3),
    terminal=None,
)
FOLLOWING = replace(PLAIN, target=OffsetFreeTarget(TANK, guess=REST))


def run(controller, estimator=None, start=0.5, **options):
    options = {"duration": 12, "initial_state": start, "initial_input": 1} | options
    return simulate(controller.model, controller, estimator, **options)


@pytest.mark.parametrize(
    ("controller", "reference", "message"),
    [
        (PLAIN, 2, "reference is not followed"),
        (replace(PLAIN, target=EconomicTarget(TANK, guess=REST, profit=lambda h: h)), 2, "not fol"),
        (FOLLOWING, 5, "reference 5 for h seems out of reach.* is 3"),
        (
            replace(PLAIN, target=OffsetFreeTarget(TANK, guess=REST, lookahead=20)),
            5,
            "out of reach",
        ),
        (replace(FOLLOWING, terminal="cost"), 5, "reference 5 for h seems out of reach"),
        (replace(PLAIN, target=None, input_weight=0), 5, "out of reach"),
        (replace(PLAIN, target=None, input_weight=0, state_bounds=(0, 1.5)), 2, "is 1.5"),
    ],
)
def test_a_reference_that_is_not_met_is_reported(controller, reference, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run(controller, reference=reference)
    assert caught[0].category is SettingsWarning and caught[0].filename == __file__
    with pytest.raises(SettingsWarning, match=message):
        raise caught[0].message


@pytest.mark.parametrize(
    "controller", [PLAIN, FOLLOWING, replace(PLAIN, target=None, input_weight=0)]
)
def test_a_reference_that_is_met_raises_no_doubt(controller):
    assert run(controller, reference=1)["h"][-1] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target": OperatingPoint(2, 1)}, "no steady state.*-1 for h"),
        ({"model": replace(TANK, equations=lambda h, q: {"h": (q > 0.5) - h})}, "switch in q"),
        ({"model": replace(TANK, equations=lambda h, q: {"h": q - np.sign(h)})}, "switch in h"),
        ({"decay_fraction": 0.5}, "decay_fraction has no effect"),
    ],
)
def test_an_idle_setting_is_reported(change, message):
    with pytest.warns(SettingsWarning, match=message):
        replace(PLAIN, **change)


def test_a_targets_bounds_that_the_path_breaks_are_reported_unless_the_controller_keeps_them():
    pair = Model(lambda a, b, q: {"a": q - a, "b": 0.2 * (a - b)}, states=["a", "b"], inputs=["q"])
    guess, bounds = OperatingPoint([1, 1], 1), (None, 1.2)
    target = OffsetFreeTarget(pair, guess=guess, state_bounds=bounds)
    eager = replace(PLAIN, model=pair, target=target, state_weight=[0, 100])
    with pytest.warns(SettingsWarning, match="a goes to .*outside the target's state_bounds"):
        run(eager, start=[0, 0], reference=1)
    assert run(replace(eager, state_bounds=bounds), start=[0, 0], reference=1)["a"].max() < 1.2003


def test_an_offset_from_a_wrong_model_is_not_blamed_on_the_reference():
    controller = replace(PLAIN, target=OffsetFreeTarget(TANK, guess=REST, lookahead=2))
    leaky = replace(TANK, equations=lambda h, q: {"h": q - 2 * h})
    result = simulate(leaky, controller, duration=20, initial_state=1, initial_input=1, reference=1)
    assert result["h_target"][-1] > 1.02


def test_without_an_estimator_a_missing_sample_is_named():
    with pytest.raises(RunError, match=r"step 4 .*measurement of h is missing"):
        run(PLAIN, missing=lambda t: t == 2)


@pytest.mark.parametrize("kind", [EKF, AdaptiveEKF])
def test_a_filter_with_gaps_equals_kalmans_on_the_outputs_that_are_there(kind):
    def rates(a, b, q, gain):
        return {"a": gain * q - a, "b": -0.5 * b}

    model = Model(rates, states=["a", "b"], inputs=["q"], parameters={"gain": 1})
    Q, R = np.array([[0.02, 0.01], [0.01, 0.02]]), np.array([[0.04, 0.03], [0.03, 0.09]])
    fit = {"parameter_bounds": {"gain": (1, 1)}} if kind is AdaptiveEKF else {}
    tuning = {"process_covariance": Q, "measurement_covariance": R, **fit}
    ekf = kind(model, sample_time=1, initial_state=[0, 0], **tuning)
    gaps = {"missing": lambda t: [t % 3 == 0, t % 2 == 0], "noise": 0.2}
    start = {"initial_state": [1, 1], "initial_input": 1}
    result = simulate(model, OpenLoop(1, sample_time=1), ekf, duration=12, **start, **gaps)
    A, x, P = np.diag(np.exp([-1, -0.5])), np.zeros(2), Q
    for k, y in enumerate(zip(result["a_measured"], result["b_measured"], strict=True)):
        if k:
            x, P = A @ x + [1 - A[0, 0], 0], A @ P @ A.T + Q
        C = np.eye(2)[np.isfinite(y)]
        L = P @ C.T @ np.linalg.inv(C @ (P + R) @ C.T)
        x, P = x + L @ C @ np.nan_to_num(y - x), P - L @ C @ P
        assert [result["a_hat"][k], result["b_hat"][k]] == pytest.approx(x, abs=2e-4)
        assert result.fallback[k] == ("" if len(C) == 2 else "no-sample")


def test_a_parameter_is_fitted_from_every_third_sample_and_an_idle_one_is_reported():
    model = Model(
        lambda h, q, k: {"h": k * q - h}, states=["h"], inputs=["q"], parameters={"k": 1, "idle": 1}
    )
    tuning = {
        "sample_time": 0.5,
        "initial_state": 0.5,
        "process_covariance": 1e-4,
        "measurement_covariance": 1e-2,
    }
    ekf = AdaptiveEKF(model, parameter_bounds={"k": (0.1, 5)}, horizon=2, **tuning)
    controller = replace(PLAIN, model=model, target=OffsetFreeTarget(model, guess=REST))
    result = run(controller, ekf, reference=1, disturbances={"k": 2}, missing=lambda t: t % 1.5 > 0)
    assert [result["k_hat"][-1], result["h"][-1]] == pytest.approx([2, 1], abs=1e-2)
    with pytest.warns(SettingsWarning, match="idle cannot be fitted"):
        replace(ekf, parameter_bounds={"idle": (0, 2)})


def test_a_start_at_which_the_model_is_not_defined_is_named():
    model = Model(lambda h, q: {"h": q / h - 1}, states=["h"], inputs=["q"])
    with pytest.raises(DivergenceError, match="rate of h is not finite at h = 0"):
        run(replace(PLAIN, model=model), start=0)


def culture(units, variant):
    """A run in which biomass, substrate, two inputs and a parameter each have their own unit."""
    x, u, k = np.array(units[:2]), np.array(units[2:4]), units[4]

    def rates(X, S, D, feed, growth_max):
        X, S, D, feed = X / x[0], S / x[1], D / u[0], feed / u[1]
        growth = growth_max / k * S / (0.5 + S)
        return {"X": (growth - D) * X * x[0], "S": (D * (feed - S) - 2 * growth * X) * x[1]}

    model = Model(
        rates, states=["X", "S"], inputs=["D", "feed"], parameters={"growth_max": 0.5 * k}
    )
    held = [0.25, 10] * u
    point = OperatingPoint(model.steady_state(held, guess=[4, 1] * x), held)
    search = {"guess": point, "lookahead": 20 if "dynamic" in variant else None}
    target, estimator, reference = point, None, None
    if "offset" in variant:
        target, reference = OffsetFreeTarget(model, output_weight=x**-2, **search), [5, 0.6] * x
    if "economic" in variant:
        target = EconomicTarget(model, profit=lambda X, D: X * D, **search)
    controller = NMPC(
        model,
        sample_time=1,
        horizon=10,
        target=target,
        state_weight=x**-2,
        input_weight=[10, 0.1] * u**-2,
        input_bounds=([0.01, 1] * u, [0.45, 15] * u),
        state_bounds=(0, [9, 3] * x) if "bounded" in variant else None,
        fallback="drop-region",
        solver="ipopt" if "ipopt" in variant else "sqp",
    )
    if "EKF" in variant:
        noise = {"process_covariance": 1e-3 * x**2, "measurement_covariance": 1e-2 * x**2}
        fit = {"parameter_bounds": {"growth_max": (0.1 * k, k)}} if "adaptive" in variant else {}
        estimator = (AdaptiveEKF if fit else EKF)(
            model, sample_time=1, initial_state=[4, 1] * x, **noise, **fit
        )
    upset = {"reference": reference, "disturbances": {"growth_max": 0.55 * k}}
    result = run(controller, estimator, [4, 1] * x, initial_input=held, duration=5, **upset)
    return np.array([result["D"] / u[0], result["feed"] / u[1], result["terminal_level"] ** 0.1])


@pytest.mark.parametrize(
    "variant",
    ["fixed", "bounded", "offset EKF", "dynamic offset adaptive EKF", "economic", "ipopt offset"],
)
def test_the_run_is_the_same_in_any_units(variant):
    expected = culture([1.0] * 5, variant)
    for units in (
        [1e9, 1, 1, 1, 1],
        [1e-9, 1e12, 1e-9, 1e12, 1e-9],
        [1e12, 1e-9, 1e12, 1e-9, 1e12],
    ):
        assert culture([*map(float, units)], variant) == pytest.approx(expected, rel=2e-3), units


def chemostat(X, S, D):
    growth = 0.5 * S / (0.5 + S)
    return {"X": (growth - D) * X, "S": D * (10 - S) - 2 * growth * X}


CHEMOSTAT = Model(chemostat, states=["X", "S"], inputs=["D"])
FREE = {"target": None, "state_weight": None, "input_weight": 0}


def test_a_loose_bound_neither_moves_the_target_nor_sizes_the_input():
    target = OffsetFreeTarget(CHEMOSTAT, guess=OperatingPoint([4.75, 0.5], 0.25))
    loose = replace(
        PLAIN, model=CHEMOSTAT, target=target, input_bounds=(0, 1e6), state_bounds=(0, [None, 1000])
    )
    resting = replace(loose, terminal="region")
    result = run(resting, start=[4.75, 0.5], initial_input=0.25, reference=[4.75, 0.5])
    assert result["S"] == pytest.approx(0.5, abs=1e-5)
    free = replace(loose, **FREE, output_weight=[1, 0], move_weight=0.1)
    result = run(free, start=[4.75, 0.5], initial_input=0, reference=[4.5, 0])
    assert result["X"][-1] == pytest.approx(4.5, abs=1e-3)


@pytest.mark.parametrize("zero", [273.15, 1e6])
def test_the_zero_of_a_scale_changes_nothing(zero):
    def moves(zero):
        def rates(T, S, q, D):
            return {"T": (zero + 27 + q - T) / 2, "S": D * (10 - S) - S / (0.01 + S)}

        model = Model(rates, states=["T", "S"], inputs=["q", "D"])
        bounds = {"input_bounds": (0, [30, 0.5]), "state_bounds": (None, [zero + 42, 1])}
        controller = NMPC(model, sample_time=0.1, horizon=10, move_weight=[1e-3, 1e-3], **bounds)
        start = {"start": [zero + 35, 0.02], "initial_input": [10, 0.07]}
        result = run(controller, **start, duration=2, reference=[zero + 37, 0.01])
        return np.array([result["q"], result["D"]])

    assert moves(zero) == pytest.approx(moves(0), rel=3e-3)


def test_a_tank_is_steered_to_nearly_empty_and_back_from_empty():
    model = replace(TANK, equations=lambda h, q: {"h": q - np.sqrt(np.fmax(h, 0))})
    controller = replace(PLAIN, model=model, **FREE)
    assert run(controller, start=1, reference=0.01)["q"][-1] == pytest.approx(0.1, abs=1e-3)
    ekf = EKF(
        model, sample_time=0.5, initial_state=0, process_covariance=1, measurement_covariance=1
    )
    result = run(controller, ekf, start=0, initial_input=0, reference=1)
    assert result["h"][-1] == pytest.approx(1, abs=1e-3)


def test_signals_in_another_order_are_put_right_or_reported():
    turned, start = replace(CHEMOSTAT, states=["S", "X"], outputs=["X", "S"]), [4.75, 0.5]
    controller = replace(PLAIN, model=CHEMOSTAT, target=OperatingPoint(start, 0.25))
    noises = {"process_covariance": 0.01, "measurement_covariance": 0.01}
    ekf = EKF(turned, sample_time=0.5, initial_state=start[::-1], **noises)
    assert run(controller, ekf, start, initial_input=0.25)["D"] == pytest.approx(0.25, abs=1e-5)
    with pytest.warns(SettingsWarning, match="the plant's X for its own S"):
        run(controller, replace(ekf, model=turned.with_outputs("S", "X")), start, duration=0.5)
