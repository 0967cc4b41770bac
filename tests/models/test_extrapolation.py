"""The short cut through a sample is as exact as CVODES, or leaves the sample to it."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bioreactor_mpc.models import Model, fermenter, symbolic

NONE = np.empty(0)


def single(equations):
    return Model(equations, states=["x"], inputs=["u"])


def short_cut(model, state, input, duration):
    traced = symbolic(model)
    point = np.array(state, dtype=float), np.array(input, dtype=float), traced.nominal
    return traced._short_cut and traced._short_cut(*point, traced.sizes(*point, duration), duration)


def test_it_follows_the_fermenter_to_the_tolerance_from_most_states():
    model, random, errors = fermenter(), np.random.default_rng(0), []
    for _ in range(40):
        state, feed = random.uniform(0.1, [10, 20, 40]), random.uniform(0, [0.5, 40])
        if (found := short_cut(model, state, feed, 1.0)) is not None:
            exact = solve_ivp(
                lambda _, x, u: model.rates(x, u),
                (0, 1),
                state,
                "DOP853",
                args=[feed],
                rtol=1e-13,
                atol=1e-14,
            ).y[:, -1]
            errors.append(np.abs(found / exact - 1).max())
    assert len(errors) > 30 and max(errors) < 1e-10


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("rate", [0.01, 1, 3, 1e3, 1e9])
def test_a_lag_of_any_speed_and_size_is_exact_and_a_stiff_one_is_left_to_cvodes(rate, size):
    model = single(lambda x, u: {"x": rate * (u - x)})
    found = model.advance(np.array([0.0]), np.array([size]), NONE, 1.0)
    assert found == pytest.approx(-size * math.expm1(-rate), rel=1e-9, abs=0)
    assert (short_cut(model, [0], [size], 1.0) is None) == (rate > 100)


@pytest.mark.parametrize(
    ("saturation", "floor"),
    [
        (lambda S: S / (1e-3 + S), 0),
        (lambda S: np.tanh(1e4 * S) ** 2, 0),  # the same on both sides of zero
        (lambda S: (1 + np.tanh(1e4 * (S - 5))) / 2, 5),  # all or nothing, and away from zero
        (lambda S: np.fmin(np.fabs(1e3 * (S - 5)), 1), 5),  # the same on both sides of a kink
    ],
)
def test_it_does_not_stride_past_the_end_of_a_substrate(saturation, floor):
    model = Model(
        lambda X, S: {"X": saturation(S) * X, "S": -2 * saturation(S) * X},
        states=["X", "S"],
        inputs=[],
    )
    assert short_cut(model, [1, floor + 0.01], [], 1.0) is None


def test_a_pulse_in_time_is_not_stridden_over():
    model = single(lambda x, u, t: {"x": np.exp(-(((t - 0.04) / 0.005) ** 2))})
    found = model.advance(np.ones(1), np.zeros(1), NONE, 1.0)
    assert found == pytest.approx(1 + 0.005 * math.sqrt(math.pi))


def test_rates_that_are_not_finite_on_the_way_give_no_result():
    assert short_cut(single(lambda x, u: {"x": -np.sqrt(x) - u}), [1], [1], 1.0) is None
