import pickle
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

from bioreactor_mpc import (
    DivergenceError,
    Observation,
    SettingsError,
    SettingsWarning,
    SolverError,
    simulate,
    steps,
)
from bioreactor_mpc.controllers import OpenLoop
from bioreactor_mpc.estimators import EKF, AdaptiveEKF
from bioreactor_mpc.models import Model, fermenter

PLANT, START, FEED = fermenter(), [7.0, 5.0, 25.0], [0.164, 23.4]
TUNING = {
    "sample_time": 0.5,
    "initial_state": START,
    "process_covariance": 0.05,
    "measurement_covariance": [0.01, 0.04],
}
YIELD = {"cell_yield": (0.1, 1.0)}


def run(estimator, duration=20, **options):
    feed = OpenLoop(steps({0: FEED, 2: [0.12, 26], 8: [0.2, 20]}), sample_time=0.5)
    settings = {"duration": duration, "initial_state": START, "initial_input": FEED}
    return simulate(PLANT, feed, estimator, **settings | options)


def test_on_a_linear_plant_it_is_the_kalman_filter():
    model = Model(
        lambda a, b, u: {"a": b, "b": u - a - b}, states=["a", "b"], inputs=["u"], outputs=["a"]
    )
    ekf = EKF(
        model, sample_time=0.5, initial_state=0, process_covariance=0.1, measurement_covariance=0.2
    )
    result = simulate(
        model,
        OpenLoop(1, sample_time=0.5),
        ekf,
        duration=10,
        initial_state=[1, -1],
        initial_input=1,
        noise=0.3,
    )
    step = expm(0.5 * np.array([[0, 1, 0], [-1, -1, 1], [0, 0, 0]]))
    F, G, x, P = step[:2, :2], step[:2, 2], np.zeros(2), 0.1 * np.eye(2)
    for k, y in enumerate(result["a_measured"]):
        gain = P[0] / (P[0, 0] + 0.2)
        x, P = x + gain * (y - x[0]), P - np.outer(gain, P[0])
        assert [result["a_hat"][k], result["b_hat"][k]] == pytest.approx(x, abs=1e-7)
        x, P = F @ x + G, F @ P @ F.T + 0.1 * np.eye(2)


def test_with_its_parameter_pinned_the_adaptive_filter_is_the_plain_one():
    plain = run(EKF(PLANT, **TUNING), noise=0.1)
    pinned = run(
        AdaptiveEKF(PLANT, **TUNING, parameter_bounds={"cell_yield": (0.4, 0.4)}), noise=0.1
    )
    for name in ("X_hat", "S_hat", "P_hat"):
        assert pinned[name] == pytest.approx(plain[name], abs=1e-3)


def test_the_fit_minimises_the_plain_filters_prediction_errors():
    adaptive = AdaptiveEKF(PLANT, **TUNING, parameter_bounds=YIELD, horizon=5)
    result = run(adaptive, duration=3, noise=0.1, disturbances={"cell_yield": 0.55})
    outputs = np.column_stack([result["X_measured"], result["S_measured"]])
    held = np.vstack([FEED, np.column_stack([result["D"], result["Sf"]])])

    def replay(value):
        model = fermenter(cell_yield=value)
        update, cost, state = EKF(model, **TUNING).start(), 0.0, None
        for y, u in zip(outputs, held, strict=False):
            if state is not None:
                prior = model.advance(state, u, np.array([*model.parameters.values()]), 0.5)
                cost += np.sum((y - prior[:2]) ** 2 / [0.01, 0.04])
            state = update(Observation(measurement=y, previous_input=u)).state
        return cost, state

    best = minimize_scalar(
        lambda value: replay(value)[0], bounds=(0.1, 1), options={"xatol": 1e-8}
    ).x
    assert result["cell_yield_hat"][-1] == pytest.approx(best, abs=1e-4)
    assert [result[f"{n}_hat"][-1] for n in "XSP"] == pytest.approx(replay(best)[1], abs=1e-3)


def test_two_parameters_and_the_hidden_state_are_recovered():
    truth = {"cell_yield": 0.55, "growth_max": 0.6}
    both = AdaptiveEKF(PLANT, **TUNING, parameter_bounds=dict.fromkeys(truth, (0.1, 1.0)))
    result = run(both, disturbances=truth)
    for name in (*truth, "P"):
        assert result[f"{name}_hat"][-1] == pytest.approx(result[name][-1], rel=1e-3)


def test_the_estimate_keeps_to_its_bounds():
    bounded = AdaptiveEKF(PLANT, **TUNING, parameter_bounds={"cell_yield": (0.3, 0.5)})
    estimates = run(bounded, disturbances={"cell_yield": 0.8})["cell_yield_hat"]
    assert estimates.max() == estimates[-1] == 0.5


def test_a_parameter_that_the_data_cannot_see_stays_where_it_is():
    empty = [0.0, 23.4, 0.0]
    blind = AdaptiveEKF(PLANT, **TUNING | {"initial_state": empty}, parameter_bounds=YIELD)
    result = run(blind, duration=2, initial_state=empty, disturbances={"cell_yield": 0.8})
    assert result["cell_yield_hat"] == pytest.approx(0.4)
    assert result["cell_yield_sd"] == pytest.approx(0.45)  # half the width of its bounds


def test_a_stiff_model_is_fitted():
    model = Model(
        lambda a, b, u, k: {"a": b - k * a, "b": 150 * (u - b)},
        states=["a", "b"],
        inputs=["u"],
        outputs=["a"],
        parameters={"k": 1.0},
    )
    ekf = AdaptiveEKF(
        model,
        sample_time=0.5,
        initial_state=0,
        process_covariance=0.1,
        measurement_covariance=0.01,
        parameter_bounds={"k": (0.1, 5)},
    )
    result = simulate(
        model,
        OpenLoop(1, sample_time=0.5),
        ekf,
        duration=4,
        initial_state=0,
        initial_input=1,
        disturbances={"k": 2.0},
    )
    assert result["k_hat"][-1] == pytest.approx(2, rel=1e-3)


UNIT = {
    "sample_time": 1,
    "initial_state": 1,
    "process_covariance": 0.01,
    "measurement_covariance": 0.01,
}


def at_rest(estimator, **options):
    start = {"duration": 100, "initial_state": 1, "initial_input": 1, "noise": 0.1}
    return simulate(estimator.model, OpenLoop(1, sample_time=1), estimator, **start | options)


@pytest.mark.parametrize("kind", [EKF, partial(AdaptiveEKF, parameter_bounds={"k": (0.1, 5)})])
def test_a_hidden_unstable_state_ends_in_an_error_that_names_it(kind):
    def runaway(a, b, u, k):
        return {"a": u - k * a, "b": 5 * (b - a)}

    model = Model(runaway, states=["a", "b"], inputs=["u"], outputs=["a"], parameters={"k": 1})
    with pytest.raises(DivergenceError, match="filter has diverged: the outputs do not show b,"):
        at_rest(kind(model, **UNIT))


def test_parameters_that_the_outputs_cannot_tell_apart_are_named():
    model = Model(
        lambda a, u, k, c: {"a": c * u - k * a},
        states=["a"],
        inputs=["u"],
        parameters={"k": 1, "c": 1},
    )
    free = AdaptiveEKF(model, **UNIT, parameter_bounds=dict.fromkeys("kc", (None, None)))
    with pytest.raises(SolverError, match="do not show k and c, or cannot tell them apart"):
        at_rest(free)


def test_a_fit_that_fails_on_telling_data_does_not_blame_the_outputs(monkeypatch):
    failing = "bioreactor_mpc.estimators._adaptive_ekf.minimise_in_units"
    monkeypatch.setattr(failing, lambda *_, **__: None)
    with pytest.raises(SolverError, match="fit of cell_yield did not converge"):
        run(AdaptiveEKF(PLANT, **TUNING, parameter_bounds=YIELD))


def test_a_parameter_that_reaches_no_output_is_reported():
    chain = Model(
        lambda a, b, c, k: {"a": -k * a, "b": a - b, "c": b - c},
        states=["a", "b", "c"],
        inputs=["u"],
        parameters={"k": 1},
        outputs=["c"],
    )
    fit = UNIT | {"parameter_bounds": {"k": (0.1, 5)}}
    with warnings.catch_warnings(action="error"):
        AdaptiveEKF(chain, **fit)
    cut = replace(chain, equations=lambda a, b, c, k: {"a": -k * a, "b": -b, "c": b - c})
    with pytest.warns(SettingsWarning, match="k cannot be fitted: it acts on no output"):
        AdaptiveEKF(cut, **fit)


def test_it_pickles_and_starts_afresh():
    ekf = AdaptiveEKF(PLANT, **TUNING, parameter_bounds=YIELD)
    first = run(ekf, duration=4, noise=0.1)
    assert np.array_equal(
        first["P_hat"], run(pickle.loads(pickle.dumps(ekf)), 4, noise=0.1)["P_hat"]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"initial_state": [1, 2]}, "initial_state"),
        ({"measurement_covariance": 0}, "measurement_covariance must be positive definite"),
        ({"process_covariance": -1}, "process_covariance"),
        ({"state_bounds": (0, [10, 10, 10])}, "initial_state puts P outside state_bounds"),
        ({"state_bounds": (1, 0)}, "state_bounds is crossed"),
        ({"horizon": 0}, "horizon"),
        ({"parameter_bounds": {}}, "at least one"),
        ({"parameter_bounds": {"speed": (0, 1)}}, "'speed', which is unknown"),
        ({"parameter_bounds": {"cell_yield": (1, 0)}}, "crossed"),
        ({"parameter_bounds": {"cell_yield": (0.5, 1)}}, "enclose"),
    ],
)
def test_bad_settings_are_refused(change, message):
    with pytest.raises(SettingsError, match=message):
        AdaptiveEKF(PLANT, **TUNING | {"parameter_bounds": YIELD} | change)


def test_a_plant_of_another_size_is_refused():
    with pytest.raises(SettingsError, match="but model has 2 and 1"):
        run(EKF(PLANT.with_outputs("X"), **TUNING | {"measurement_covariance": 1}))
