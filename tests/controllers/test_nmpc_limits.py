"""NMPC with limits, references, forecasts and stiff models, against SciPy's integrators."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

from bioreactor_mpc import InfeasibleError, SettingsError, SettingsWarning, simulate, steps
from bioreactor_mpc.controllers import NMPC, EconomicTarget, OffsetFreeTarget, OperatingPoint
from bioreactor_mpc.estimators import EKF, AdaptiveEKF, OpenLoopEstimator
from bioreactor_mpc.models import Model, fermenter
from bioreactor_mpc.solvers._chain import Chain

INF = np.inf
FEED, PLANT = [0.164, 23.4], fermenter().with_outputs("X", "S", "P")
STEADY = OperatingPoint(PLANT.steady_state(FEED, guess=[7, 5, 25]), FEED)
FERMENTER = NMPC(
    PLANT,
    sample_time=0.5,
    horizon=10,
    target=STEADY,
    state_weight=1,
    input_weight=0.5,
    input_bounds=([0.05, 10], [0.3, 40]),
    terminal=None,
)


def chemostat(X, S, D, feed, unit):
    growth = 0.5 * S / (0.5 + S)
    rates = {"X": (growth - D) * X, "S": D * (feed - S) - growth * X / unit / 0.5}
    return rates | {"uptake": growth * X / unit, "outflow": D * X / unit}


CHEMOSTAT = Model(chemostat, states=["X", "S"], inputs=["D"], parameters={"feed": 10, "unit": 1})
REST = OperatingPoint([4.75, 0.5], 0.25)
SPRING = Model(lambda x, v, u: {"x": v, "v": u - 9 * x}, states=["x", "v"], inputs=["u"])
TANK = Model(lambda h, q, leak: {"h": q - leak}, states=["h"], inputs=["q"], parameters={"leak": 0})


def run(controller, start, samples, held=FEED, estimator=None, **options):
    options |= {"duration": samples * controller.sample_time, "initial_state": start}
    return simulate(controller.model, controller, estimator, initial_input=held, **options)


def between_samples(model, result):
    """The states at forty times in each sample, by SciPy."""
    states, inputs = (
        np.array([result[k] for k in names]).T for names in (model.states, model.inputs)
    )
    times = np.linspace(0, result.sample_time, 41)
    options = {"t_eval": times, "rtol": 1e-9, "atol": 1e-11}
    paths = (
        solve_ivp(lambda _, x, u=u: model.rates(x, u), times[[0, -1]], x, "LSODA", **options).y
        for x, u in zip(states, inputs, strict=True)
    )
    return dict(zip(model.states, np.hstack([*paths]), strict=True))


@pytest.mark.parametrize("solver", ["sqp", "ipopt"])
def test_a_plan_with_every_kind_of_limit_equals_single_shooting_by_slsqp(solver):
    start, held, moves = [4.0, 0.6], 0.2, (-0.08, 0.03)
    controller = NMPC(
        CHEMOSTAT.with_outputs("X", "S", "outflow"),
        sample_time=1,
        horizon=4,
        target=OperatingPoint([3.5, 3], 0.43),
        state_weight=[0, 1],
        input_weight=0,
        move_weight=2,
        input_bounds=(0, 1),
        move_bounds=moves,
        state_bounds=(None, [INF, 1.0]),
        output_bounds=(None, [INF, INF, 1.25]),
        terminal=None,
        solver=solver,
    )

    def follow(inputs):
        y, room = [*start, 0.0], []
        for D in inputs:

            def rates(_, y, D=D):
                return [*[*chemostat(y[0], y[1], D, 10, 1).values()][:2], (y[1] - 3) ** 2]

            path = solve_ivp(
                rates, (0, 1), y, t_eval=np.linspace(0, 1, 21), rtol=1e-9, atol=1e-11
            ).y
            y, room = path[:, -1], [*room, *(1.0 - path[1]), *(1.25 - D * path[0])]
        changes = np.diff(inputs, prepend=held)
        return y[2] + 2 * changes @ changes, np.r_[room, changes - moves[0], moves[1] - changes]

    limits = {"type": "ineq", "fun": lambda inputs: follow(inputs)[1]}
    best = minimize(lambda inputs: follow(inputs)[0], [held] * 4, constraints=limits, tol=1e-7)
    result = run(controller, start, 1, held, keep_plans=True)
    assert result.plans[0]["D"][:4] == pytest.approx(best.x, abs=2e-4)
    assert result["predicted_cost"][0] == pytest.approx(best.fun, rel=2e-4)
    assert best.success and (follow(best.x)[1] < 1e-6).sum() >= 3


def test_a_bound_that_is_never_met_leaves_the_fast_lanes_moves(monkeypatch):
    monkeypatch.delattr(Chain, "ipopt")
    for changes in (
        {},
        {"terminal": "region", "horizon": 20, "blocks": 2},
        {"running_cost": "sum"},
    ):
        fast = replace(FERMENTER, **changes)
        runs = [run(c, [6, 5, 19.14], 6) for c in (fast, replace(fast, state_bounds=(0, 99)))]
        for name in ("D", "Sf", "predicted_cost"):
            assert runs[1][name] == pytest.approx(runs[0][name], rel=2e-3, abs=1e-3)


def test_a_bound_holds_between_samples_that_would_hide_a_swing():
    free = NMPC(
        SPRING, sample_time=1, horizon=5, output_weight=[1, 0], running_cost="sum", move_weight=1e-4
    )
    paths = [
        between_samples(SPRING, run(controller, [0, 0], 8, 0, reference=[1, 0]))
        for controller in (free, replace(free, state_bounds=([-INF, -1], [1, 1])))
    ]
    assert np.abs(paths[0]["v"]).max() > 1.4
    assert 0.99 < np.abs(paths[1]["v"]).max() <= 1.0002 and paths[1]["x"].max() <= 1.0002


def test_bounds_on_moves_hold_exactly_and_blocks_stay_constant():
    slow = replace(FERMENTER, move_bounds=([-0.01, -0.2], [0.01, 0.2]), blocks=2)
    result = run(slow, [6, 5, 19.14], 12, keep_plans=True)
    assert np.abs(np.diff(result["D"], prepend=FEED[0])).max() == pytest.approx(0.01, abs=1e-8)
    assert np.ptp(result.plans[0]["D"][:10].reshape(2, 5), axis=1) == pytest.approx(0, abs=1e-7)
    with pytest.raises(InfeasibleError, match="further outside input_bounds"):
        run(slow, [6, 5, 19.14], 1, held=[0, 0])


@pytest.mark.parametrize(
    ("start", "bounds", "message"),
    [
        ([6, 5, 19], (None, [INF, INF, 10]), "P starts at 19, outside its upper bound of 10"),
        (
            [6, 0.5, 45],
            ([5.9, 0, 0], None),
            "keeps X within its lower bound of 5.9 in state_bounds",
        ),
    ],
)
def test_a_bound_that_cannot_be_kept_is_named_or_softened(start, bounds, message):
    hard = replace(FERMENTER, state_bounds=bounds, input_bounds=([0.12, 10], [0.6, 40]))
    with pytest.raises(InfeasibleError, match=f"(?s){message}.*soften"):
        run(hard, start, 3)
    result = run(replace(hard, fallback="soften"), start, 40)
    assert result.fallback[0] == "soften" and result.fallback[-1] == ""
    end = [result[name][-1] for name in "XSP"]
    assert np.clip(end, *bounds) == pytest.approx(end, rel=2e-4)


def test_a_start_just_outside_comes_back_without_a_fallback():
    result = run(replace(FERMENTER, state_bounds=(None, [7, INF, INF])), [7.02, 5, 24], 3)
    assert result["X"][1:].max() <= 7.0014 and not any(result.fallback)


def test_the_region_and_a_moving_target_stay_within_the_bounds():
    region = replace(FERMENTER, terminal="region")
    wide, tight = (
        run(replace(region, state_bounds=(None, [top, INF, INF])), STEADY.state, 1)
        for top in (99, STEADY.state[0] + 1e-5)
    )
    assert tight["terminal_level"][0] < wide["terminal_level"][0] / 10
    model = CHEMOSTAT.with_outputs("X", "S", "outflow")
    target = EconomicTarget(model, guess=REST, profit=lambda X, D: X * D)
    controller = replace(FERMENTER, model=model, target=target, input_bounds=(0, 1))
    result = run(replace(controller, output_bounds=(None, [INF, INF, 1.3])), REST.state, 30, 0.25)
    assert result["D_target"] * result["X_target"] == pytest.approx(1.3)
    assert result["outflow"][-1] == pytest.approx(1.3, rel=1e-3)


def test_an_unreachable_region_is_told_from_a_bound():
    short = replace(FERMENTER, terminal="region", horizon=4, state_bounds=(0, 99))
    with pytest.raises(InfeasibleError, match="terminal region"):
        run(replace(short, fallback="soften"), [6, 5, 19.14], 1)
    both = replace(short, state_bounds=([0, 0, 21], None), fallback=("soften", "drop-region"))
    assert run(both, [6, 5, 19.14], 1).fallback[0] == "soften, drop-region"


@pytest.mark.parametrize("terminal", ["region", "cost", None])
@pytest.mark.parametrize("weights", [([1, 0], 0), ([0, 1], 1), ([1, 1], 0)])
def test_weights_may_be_zero(terminal, weights):
    controller = NMPC(
        CHEMOSTAT,
        sample_time=1,
        horizon=20,
        target=REST,
        state_weight=weights[0],
        input_weight=weights[1],
        input_bounds=(0, 0.45),
        terminal=terminal,
        fallback="drop-region",
    )
    result = run(controller, [4.5, 0.8], 40, 0.25)
    assert [result["X"][-1], result["S"][-1]] == pytest.approx(REST.state, abs=5e-3)


def test_a_previewed_ramp_is_followed_without_lag_by_a_plant_that_never_rests():
    blind = NMPC(TANK, sample_time=0.5, horizon=6)
    errors = [
        run(controller, 0, 10, 0, reference=lambda t: 2 * t).error()[1:4]
        for controller in (blind, replace(blind, preview=True))
    ]
    assert errors[0][1:].min() > 0.5 and np.abs(errors[1]).max() < 1e-5


@pytest.mark.parametrize(
    "target", [None, REST, OffsetFreeTarget(CHEMOSTAT, guess=REST, output_weight=[0, 1])]
)
def test_with_preview_the_input_moves_before_the_reference_does(target):
    blind = NMPC(
        CHEMOSTAT,
        sample_time=0.5,
        horizon=8,
        target=target,
        state_weight=[0, 1],
        move_weight=20,
        input_bounds=(0, 0.48),
        terminal=None,
    )
    wanted = steps({0: [0, 0.5], 6: [0, 1.0]})
    # Without preview, a fixed target takes no notice of the reference.
    with pytest.warns(SettingsWarning, match="not followed") if target is REST else nullcontext():
        late = run(blind, REST.state, 50, 0.25, reference=wanted)
    early = run(replace(blind, preview=True), REST.state, 50, 0.25, reference=wanted)
    assert late["S"][12] == pytest.approx(0.5, abs=1e-4) and early["S"][12] > 0.65
    assert early["S"][-1] == pytest.approx(1.0, abs=1e-3)


def test_a_measured_or_forecast_parameter_removes_its_upset():
    leak = steps({0: 0, 2: 1})
    controller = NMPC(TANK, sample_time=0.5, horizon=6)

    def worst(controller, **options):
        result = run(controller, 1, 10, 0, reference=1, disturbances={"leak": leak}, **options)
        return np.abs(result.error()).max()

    assert worst(controller) > 0.3
    assert worst(controller, measured=["leak"]) < 1e-5
    assert worst(replace(controller, forecast={"leak": leak})) < 1e-5
    biased = replace(controller, forecast={"leak": lambda t: leak(t) + 3})
    assert worst(biased, measured=["leak"]) < 1e-5 < 0.3 < worst(biased)
    # A slow pump must start before the leak does, and only a forecast can tell it so.
    slow = replace(controller, move_bounds=(-0.25, 0.25))
    assert worst(replace(slow, forecast={"leak": leak})) < worst(slow, measured=["leak"]) / 2


def daylight(x, u, t, gain):
    return {"x": gain * u - x + 2 * np.sin(3 * t), "shown": x + t}


DAYLIGHT = Model(daylight, states=["x"], inputs=["u"], parameters={"gain": 1.0})


def test_equations_may_use_the_time():
    controller = NMPC(DAYLIGHT, sample_time=0.25, horizon=5, running_cost="sum")
    result = run(controller, 0, 12, 0, reference=0.5, batches=2)
    assert result.batch(2)["x"][1:] == pytest.approx(0.5, abs=1e-4)
    t, u = result.t[4], result["u"][4]
    exact = solve_ivp(
        lambda t, x: daylight(x, u, t, 1)["x"], (t, t + 0.25), [result["x"][4]], rtol=1e-9
    )
    assert result["x"][5] == pytest.approx(exact.y[0, -1], abs=1e-6)
    assert DAYLIGHT.rates(0, 0, time=1) == pytest.approx(2 * np.sin(3))


def test_an_argument_t_with_a_default_stays_a_constant():
    assert Model(lambda x, t=5: {"x": t - x}, states=["x"], inputs=["u"]).rates(1, 0, time=9) == 4


@pytest.mark.parametrize("kind", [EKF, AdaptiveEKF, OpenLoopEstimator])
def test_estimators_know_the_time_and_what_is_measured(kind):
    def equations(x, u, t, gain, decay):
        return {"x": gain * u - decay * x + 2 * np.sin(3 * t), "shown": x + t}

    model = replace(
        DAYLIGHT, equations=equations, outputs=["shown"], parameters={"gain": 1, "decay": 1}
    )
    settings = {"sample_time": 0.25, "initial_state": 1}
    if kind is not OpenLoopEstimator:
        settings |= {"process_covariance": 1e-4, "measurement_covariance": 1}
    if kind is AdaptiveEKF:
        settings |= {"parameter_bounds": {"decay": (0.1, 5)}}
    controller = NMPC(model, sample_time=0.25, horizon=4, move_weight=1)
    upset = {"disturbances": {"gain": steps({0: 1.5, 1: 3})}, "measured": ["gain"], "reference": 3}
    result = run(controller, 1, 10, 0, kind(model, **settings), **upset)
    assert result["x_hat"] == pytest.approx(result["x"], abs=2e-3)


def oxygen(X, S, air, D, kLa):
    growth = 0.5 * S / (0.2 + S) * air / (0.1 + air)
    uptake = 1000 * growth * X
    return {
        "X": (growth - D) * X,
        "S": D * (20 - S) - 2 * growth * X,
        "air": kLa * (7.5 - air) - uptake,
    }


@pytest.mark.parametrize(
    ("sample_time", "changes"),
    [
        (0.25, {}),
        (0.5, {"terminal": "region", "fallback": "drop-region"}),
        (0.5, {"state_bounds": ([0, 0, 2.4], None)}),
    ],
)
def test_a_culture_with_an_oxygen_balance_is_steered(sample_time, changes, capfd):
    model, held = Model(oxygen, states=["X", "S", "air"], inputs=["D", "kLa"]), [0.2, 400]
    target = OperatingPoint(model.steady_state(held, guess=[10, 0.15, 2.5]), held)
    settings = {"input_weight": [10, 1e-5], "input_bounds": ([0, 50], [0.5, 1000]), **changes}
    controller = replace(FERMENTER, model=model, sample_time=sample_time, target=target, **settings)
    result = run(controller, [4, 8, 7.5], round(15 / sample_time), held, keep_plans=True)
    assert [result[name][-1] for name in model.states] == pytest.approx(target.state, rel=0.04)
    for name in model.states:
        assert [plan[name][1] for plan in result.plans[:-1]] == pytest.approx(
            result[name][1:], rel=2e-4
        )
    if "state_bounds" in changes:
        assert 2.3995 < between_samples(model, result)["air"].min() < 2.41
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_moves_do_not_depend_on_the_units(unit):
    def moves(unit):
        controller = NMPC(
            CHEMOSTAT.with_parameters(unit=unit),
            sample_time=1,
            horizon=6,
            output_weight=[unit**-2, 0],
            move_weight=1,
            input_bounds=(0, 1),
            state_bounds=(0, [4.6 * unit, 1.5]),
        )
        return run(controller, [4 * unit, 1], 8, 0.25, reference=[4.7 * unit, 0])["D"]

    assert moves(unit) == pytest.approx(moves(1.0), abs=1e-5)


def test_a_state_that_seemed_positive_may_turn_negative():
    def equations(a, b, u):
        return {"a": b - a - a**3, "b": u - b}

    model = Model(equations, states=["a", "b"], inputs=["u"])
    controller = NMPC(model, sample_time=0.5, horizon=6, output_weight=[1, 0], move_weight=0.1)
    assert run(controller, [1, 2], 20, 2, reference=[-1, 0])["u"][-1] == pytest.approx(-2, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"state_bounds": (0, [1, 2])}, "state_bounds must hold 3"),
        ({"output_bounds": (2, 1)}, "output_bounds is crossed"),
        ({"move_bounds": (0.1, 1)}, "allow the input to rest"),
        ({"move_weight": -1}, "move_weight"),
        ({"output_weight": 1}, "no output_weight"),
        ({"state_weight": None}, "give state_weight"),
        ({"forecast": {"rain": 1}}, "forecast names 'rain'"),
        ({"target": None, "terminal": "cost"}, "terminal must be None"),
        ({"target": None, "model": fermenter()}, "state_weight is on P"),
        ({"terminal": "region", "state_bounds": (0, 20)}, "P on or outside its upper bound of 20"),
    ],
)
def test_bad_settings_are_refused(change, message):
    with pytest.raises(SettingsError, match=message):
        replace(FERMENTER, **change)
