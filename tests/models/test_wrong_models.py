"""Equations that would be traced wrongly, that leave their range, or that have extreme units."""

import math

import casadi as ca
import numpy as np
import pytest

from bioreactor_mpc import DivergenceError, SettingsError, SettingsWarning, simulate
from bioreactor_mpc.controllers import EconomicTarget, OpenLoop, OperatingPoint
from bioreactor_mpc.models import Model


def with_rate(rate):
    return Model(lambda S, u: {"S": u - rate(S)}, states=["S"], inputs=["u"])


def play(model, start, held, duration=4, **options):
    hold = OpenLoop(held, sample_time=1)
    return simulate(
        model, hold, duration=duration, initial_state=start, initial_input=held, **options
    )


WRONG = [
    lambda S: min(1, math.exp(-S)),
    lambda S: max(0, math.log(S)),
    lambda S: np.fmax(math.exp(-S), 0),
    lambda S: 1.0 if math.exp(S) > 2 else 0.0,
    lambda S: S if float(S) > 1e6 else 2 * S,
    lambda S: 0.0 if math.sqrt(S) < 1e-2 else S,
    lambda S: S + 0.01 * min(1, math.tanh(S)),
    lambda S: S * (math.copysign(1, S) if math.fabs(S) > 0 else 0),
    lambda S: np.fmin(3, np.interp(float(S), [0, 1], [0, 2])),
    lambda S: 0.0 if isinstance(S, float) else S,
]


@pytest.mark.parametrize("rate", WRONG)
def test_a_function_that_loses_a_symbol_is_refused(rate):
    with pytest.raises(SettingsError, match="Use numpy's functions"):
        with_rate(rate)
    with pytest.raises(SettingsError, match=r"profit.*Use numpy's functions"):
        EconomicTarget(with_rate(abs_like), guess=OperatingPoint(1, 1), profit=lambda S: rate(S))


def abs_like(S):
    return np.sqrt(S**2 + 1)


@pytest.mark.parametrize(
    "rate",
    [
        lambda S: np.fmin(1, np.exp(-S)),
        lambda S: ca.if_else(S > 1, np.log(S), S - 1),
        lambda S: S**0.5 + math.exp(2),
        lambda S: (S + 1e3) - 1e3,
        lambda S: (S > 1) * S / S,
        lambda S: ca.vertcat(S, 1).T @ ca.DM([2, 1]),
        lambda S: 1 / (1 + np.exp(-50 * S)),
    ],
)
def test_a_function_that_is_traced_rightly_is_taken(rate):
    assert with_rate(rate).rates(2, 0) == pytest.approx(-float(rate(2.0)))


@pytest.mark.parametrize("unit", [1, 1e-9, 1e12])
def test_a_tank_drains_in_finite_time_and_fills_again(unit):
    tank = with_rate(lambda h: unit * np.sqrt(np.fmax(h / unit, 0)))
    assert play(tank, unit, 0, 5)["S"] / unit == pytest.approx([1, 0.25, 0, 0, 0], abs=1e-6)
    assert play(tank, 0, unit, 40)["S"][-1] / unit == pytest.approx(1, abs=1e-5)


def fed(X, V, q):
    return {"X": (1 - X) * q / V + X / V, "V": q}


@pytest.mark.parametrize(
    ("model", "start", "held", "message"),
    [
        (
            Model(fed, states=["X", "V"], inputs=["q"]),
            [1, 0],
            1,
            "rate of X is not finite at V = 0",
        ),
        (
            Model(fed, states=["X", "V"], inputs=["q"]),
            [1, 1.5],
            -1,
            r"beyond 0\.5 .*V reaches zero",
        ),
        (with_rate(np.log), -2, 0, "rate of S is not finite at S = -2"),
        (with_rate(np.sqrt), 1, -1, "S reaches zero"),
        (with_rate(lambda S: -(S**2)), 2, 0, r"beyond 0\.5 .*S grows without limit"),
    ],
)
def test_equations_that_leave_their_range_name_the_state(model, start, held, message):
    with pytest.raises(DivergenceError, match=message):
        play(model, start, held)


def test_an_output_that_is_not_defined_is_no_missing_sample():
    model = Model(lambda S, u: {"S": u, "y": np.log(S)}, states=["S"], inputs=["u"], outputs=["y"])
    with pytest.raises(DivergenceError, match=r"output y .*NaN"):
        play(model, 1.5, -1)


@pytest.mark.parametrize("unit", [1e-12, 1e-9, 1, 1e12])
def test_paths_and_steady_states_do_not_depend_on_the_units(unit):
    chain = Model(
        lambda a, b, u: {"a": u - a, "b": a - b**2 / unit}, states=["a", "b"], inputs=["u"]
    )
    run = play(chain, [0, 0], 4 * unit)
    assert run["a"] / unit == pytest.approx(4 * (1 - np.exp(-run.t)), rel=1e-8)
    assert chain.steady_state(4 * unit, guess=[unit, unit]) / unit == pytest.approx([4, 2])


def test_a_disturbance_that_the_equations_do_not_use_is_reported():
    model = Model(lambda S, u: {"S": u - S}, states=["S"], inputs=["u"], parameters={"k": 1})
    with pytest.warns(SettingsWarning, match="do not use k"):
        play(model, 0, 0, disturbances={"k": 2})


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: 10 * (t > 2.3) * (t < 2.4),
        lambda t: np.exp(-(((t - 2.37) / 0.01) ** 2)) / 0.0177245,
    ],
)
def test_a_pulse_in_the_equations_gives_its_dose(pulse):
    model = Model(lambda t: {"S": pulse(t)}, states=["S"], inputs=["u"])
    assert play(model, 1, 0)["S"][-1] == pytest.approx(2, abs=1e-4)
