import itertools
import pickle
import warnings
from dataclasses import replace
from fractions import Fraction

import control
import cvxpy as cp
import numpy as np
import pytest
import sympy
from control import tf
from scipy.linalg import solve_discrete_are

from bioreactor_mpc import (
    InfeasibleError,
    RunError,
    SettingsError,
    SettingsWarning,
    SolverError,
    simulate,
    steps,
)
from bioreactor_mpc.controllers import RobustMPC
from bioreactor_mpc.controllers.robust import _lmi
from bioreactor_mpc.models import IntervalTransferFunction, LinearPlant, Model
from bioreactor_mpc.papers.cascade import Cascade
from tests.controllers.robust_reference import is_feasible, refusals

pytestmark = pytest.mark.filterwarnings("error::bioreactor_mpc.SettingsWarning")

ALL_CORNERS = {"feedthrough": 1, "realisation": "observable", "vertices": "all"}

LAGS = IntervalTransferFunction(tf(2, [2, 1]), minimal=tf(1, [3, 1]), maximal=tf(3, [1, 1]))
TWO = [
    control.ss([[a, 0.2], [0, 0.6]], [[b, 0.1], [0.2, 1]], np.eye(2), [[0.1, 0], [0, 0]], 0.5)
    for a, b in itertools.product([0.7, 0.9], [0.8, 1.2])
]


def loop(controller, system=LAGS, duration=25, **options):
    plant = LinearPlant(system, sample_time=0.5)
    return simulate(
        plant, controller, duration=duration, initial_state=0, initial_input=0, **options
    )


def in_full(robust, state, Q, input_limit, output_limit=None):
    """The paper's problem for R = I: unscaled, unsplit, and with every vertex at once."""
    As, Bs = robust.vertices
    n, m = Bs.shape[1:]
    X, Y, gamma_s = cp.Variable((n, n), symmetric=True), cp.Variable((m, n)), cp.Variable()
    Z, gamma, modes = Y, gamma_s, [np.eye(m)]
    if robust.form == "huang":
        Z, gamma = cp.Variable((m, n)), cp.Variable()
        modes = [np.diag(flags) for flags in itertools.product([1, 0], repeat=m)]
    x, one = np.reshape(state, (n, 1)), np.ones((1, 1))
    lmis = [[[one, x.T], [x, X]]]
    lmis += [[[input_limit**2 * one, Z[[j]]], [Z[[j]].T, X]] for j in range(m)]
    for (A, B), (index, E) in itertools.product(zip(As, Bs, strict=True), enumerate(modes)):
        M = E @ Y + (np.eye(m) - E) @ Z
        after, cost = A @ X + B @ M, cp.vstack([np.sqrt(Q) @ X, M])
        bound, blank = (gamma if index else gamma_s) * np.eye(n + m), np.zeros((n, n + m))
        lmis.append([[X, after.T, cost.T], [after, X, blank], [cost, blank.T, bound]])
        for row in range(n - m, n) if output_limit else ():
            y = (X - after)[[row]]  # With no reference, the sum of errors falls by the output.
            lmis.append([[output_limit**2 * one, y], [y.T, X]])
    objective = gamma + (robust.saturation_weight * gamma_s if robust.form == "huang" else 0)
    rules = [cp.bmat(lmi) >> 0 for lmi in lmis] + [gamma >= gamma_s]
    problem = cp.Problem(cp.Minimize(objective), rules)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve(solver=cp.CLARABEL)
    # Rounding decides whether this reference meets Clarabel's last digits. Callers compare four.
    assert problem.status in ("optimal", "optimal_inaccurate")
    return problem.value, Y.value @ np.linalg.solve(X.value, state)


def test_one_vertex_without_bounds_gives_the_lqr():
    robust = RobustMPC(tf([0.2, 1], [2, 1]), sample_time=0.5, input_weight=3)
    (A,), (B,), state = *robust.vertices, np.array([0.4, -1.0])
    P = solve_discrete_are(A, B, np.eye(2), 3 * np.eye(1))
    found = robust.certificate(state)
    assert found.cost_bound == pytest.approx(state @ P @ state, rel=1e-5)
    best = -np.linalg.solve(3 + B.T @ P @ B, B.T @ P @ A)
    np.testing.assert_allclose(found.gain @ state, best @ state, rtol=2e-3)


@pytest.mark.parametrize("form", ["kothare", "huang"])
def test_two_inputs_with_active_bounds_equal_the_full_problem(form):
    state, values = np.array([0.5, -0.4, 2.0, -1.5]), []
    for inputs, outputs in (50, None), (0.7, None), (0.7, 0.55):
        robust = RobustMPC(
            TWO,
            sample_time=0.5,
            form=form,
            **({"saturation_weight": 10} if form == "huang" else {}),
            input_bounds=(-inputs, inputs),
            output_bounds=outputs and (-outputs, outputs),
        )
        found, (value, move) = (
            robust.certificate(state),
            in_full(robust, state, np.eye(4), inputs, outputs),
        )
        assert found.objective == pytest.approx(value, rel=1e-4)
        np.testing.assert_allclose(found.gain @ state, move, atol=5e-3)
        values.append(value)
    assert 1.01 * values[0] < values[1] < values[2] / 1.01


def test_late_in_a_run_the_move_is_still_that_of_the_full_problem():
    robust = RobustMPC(TWO, sample_time=0.5, form="kothare", input_bounds=(-0.7, 0.7))
    run = loop(robust, TWO[0], 5, reference=[0.5, -0.4])
    state = np.array([run[name][-1] for name in ("x1_hat", "x2_hat", "error_sum1", "error_sum2")])
    value, move = in_full(robust, state, np.eye(4), 0.7)
    assert run["cost_bound"][-1] == pytest.approx(value, rel=1e-4)
    np.testing.assert_allclose([run["u1"][-1], run["u2"][-1]], move, atol=5e-3)


def test_the_working_set_equals_all_512_vertices_of_the_cascade():
    robust, state = Cascade(**ALL_CORNERS).controller("RMPC", form="kothare"), np.eye(5)[4]
    found = robust.certificate(state)
    value, move = in_full(robust, state, np.diag([0.01] * 4 + [5]), 30)
    assert len(robust.vertices[0]) == 512
    assert len(found.working_set) < 30
    assert found.objective == pytest.approx(value, rel=1e-4)
    np.testing.assert_allclose(found.gain @ state, move, rtol=1e-3)


def test_scs_certifies_all_512_vertices_at_nearly_clarabels_cost():
    scs, clarabel = (
        Cascade(**ALL_CORNERS)
        .controller("RMPC", form="kothare", solver=solver)
        .certificate(np.eye(5)[4])
        for solver in ("scs", "clarabel")
    )
    assert scs.contraction < 1
    assert clarabel.cost_bound <= scs.cost_bound <= 1.02 * clarabel.cost_bound


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize("form", ["kothare", "huang"])
def test_the_certificate_holds_for_a_plant_that_jumps_about_in_the_hull(form, solver):
    robust = RobustMPC(TWO, sample_time=0.5, form=form, solver=solver, input_bounds=(-0.5, 0.5))
    x, random = np.array([0.5, -0.4, 2.0, -1.5]), np.random.default_rng(0)
    found, (As, Bs) = robust.certificate(x), robust.vertices
    assert (np.abs(found.gain @ x).max() > 0.5) == (form == "huang")
    inverse, cost, level = np.linalg.inv(found.ellipsoid), 0.0, 1 + 1e-6
    for shares in random.dirichlet([0.1] * 4, size=60):
        assert x @ inverse @ x <= level
        u, level = np.clip(found.gain @ x, -0.5, 0.5), found.contraction * x @ inverse @ x
        cost += x @ x + u @ u
        x = np.tensordot(shares, As, 1) @ x + np.tensordot(shares, Bs, 1) @ u
    assert cost <= found.cost_bound


@pytest.mark.parametrize("size", [1e-30, 1e6])
def test_without_bounds_the_answer_scales_with_the_state(size):
    robust, state = RobustMPC(LAGS, sample_time=0.5), np.array([1.0, 0.5])
    bounds = [robust.certificate(scale * state).cost_bound / scale**2 for scale in (1, size)]
    assert bounds[1] == pytest.approx(bounds[0], rel=1e-5)


def test_a_huge_gain_with_cheap_inputs_still_gets_a_certificate():
    low, mid, high = (tf(gain, [31, 45.6, 1]) for gain in (310, 460, 610))
    family = IntervalTransferFunction(mid, minimal=low, maximal=high)
    robust = RobustMPC(family, sample_time=1, input_bounds=(-0.005, 0.005))
    assert robust.certificate([0, 0, 1]).contraction < 1


def test_the_extended_vertex_predicts_the_closed_loop_with_feedthrough():
    system = tf([0.3, 1], [2, 1])
    robust = RobustMPC(system, sample_time=0.5)
    run, ((A,), (B,)) = loop(robust, system, 4, reference=1), robust.vertices
    states = np.array([run["x1_hat"], run["error_sum1"]])
    predicted = A @ states + B * run["u"] + [[0], [1]]
    np.testing.assert_allclose(states[:, 1:], predicted[:, :-1], atol=1e-9)


def test_the_summed_error_starts_where_it_is_told_to_in_every_batch():
    robust = RobustMPC(LAGS, sample_time=0.5, initial_error_sum=0.3)
    run = loop(robust, duration=2, reference=1, batches=2)
    sums = 0.3 + np.cumsum(run.error().reshape(2, -1), axis=1)
    np.testing.assert_allclose(run["error_sum1"], sums.ravel())


def test_it_removes_the_offset_on_a_nonlinear_plant_within_lopsided_bounds():
    tank = Model(lambda h, q: {"h": q - h**0.5}, states=["h"], inputs=["q"])
    robust = RobustMPC(LAGS, sample_time=0.5, input_bounds=(0, 1.5), operating_point=(1, 1))
    reference = steps({0: 1, 1: 2})
    run = simulate(
        tank,
        pickle.loads(pickle.dumps(robust)),
        duration=50,
        initial_state=1,
        initial_input=1,
        reference=reference,
    )
    assert abs(run.error()[-1]) < 5e-3
    assert run["q"].max() == 1.5
    assert list(run.status[:3]) == ["explicit", "explicit", "optimal"]


def test_it_controls_a_family_with_dead_time():
    family = IntervalTransferFunction(
        tf(2, [4, 1]), minimal=tf(1.7, [4, 1]), maximal=tf(2.3, [4, 1]), delay=0.8
    )
    robust = RobustMPC(family, sample_time=0.5, integral_weight=0.1)
    run = loop(robust, family.sampled(0.5, family.maximal), 30, reference=1)
    assert abs(run.error()[-1]) < 1e-3


@pytest.mark.parametrize("form", ["kothare", "huang"])
def test_an_unreachable_reference_is_an_error_or_a_recorded_fallback(form):
    settings = {"sample_time": 0.5, "input_bounds": (-1, 1), "form": form}
    with pytest.raises(InfeasibleError, match=r"reference 3 .* unreachable"):
        loop(RobustMPC(LAGS, **settings), reference=3)
    run = loop(RobustMPC(LAGS, **settings, fallback="nearest-reachable"), reference=3)
    assert set(run.fallback[9:]) == {"nearest-reachable"}
    assert 1.8 < run["y"][-1] <= 2
    assert np.ptp(run["error_sum1"][-10:]) < 1  # against 10 or more if it wound up


def test_a_gain_that_may_change_sign_is_named_as_the_cause():
    family = IntervalTransferFunction(tf(1, [2, 1]), minimal=tf(-1, [2, 1]), maximal=tf(2, [2, 1]))
    with pytest.raises(InfeasibleError, match=r"step 0 .* stabilise every vertex"):
        loop(RobustMPC(family, sample_time=0.5, fallback="last-gain"), reference=1)


def test_an_unstable_plant_beyond_its_inputs_reach_is_infeasible():
    robust = RobustMPC(tf(1, [1, -1]), sample_time=0.5, input_bounds=(-1, 1))
    assert robust.certificate([0.1, 0]).contraction < 1
    with pytest.raises(InfeasibleError, match="no invariant ellipsoid"):
        robust.certificate([5, 0])


def test_the_last_gain_is_used_only_when_asked_for_and_is_recorded():
    upset = {"reference": 0.2, "disturbances": {"y_offset": steps({0: 0, 3: 4, 4: 0})}}
    settings = {"sample_time": 0.5, "input_bounds": (-1, 1), "output_bounds": (-1, 1)}
    with pytest.raises(InfeasibleError, match=r"step 6 .* LMIs are infeasible"):
        loop(RobustMPC(LAGS, **settings), **upset)
    run = loop(RobustMPC(LAGS, **settings, fallback="last-gain"), **upset)
    assert (run.fallback[6], run.status[6], run["cost_bound"][6]) == ("last-gain", "infeasible", 0)
    assert (run.fallback[-1], run.status[-1]) == ("", "optimal")
    assert np.abs(run["u"]).max() <= 1


def test_an_answer_that_is_no_certificate_is_refused(monkeypatch):
    honest = _lmi.solve_sdp

    def too_hopeful(cost, blocks, solver="clarabel", careful=False):
        answer = honest(cost, blocks, solver, careful=careful)
        return answer * np.where(cost > 0, 0.9, 1)

    monkeypatch.setattr(_lmi, "solve_sdp", too_hopeful)
    monkeypatch.setattr(_lmi.SdpSeries, "solve", lambda _, c, F: too_hopeful(c, [*F.values()]))
    with pytest.raises(SolverError, match="no certificate"):
        RobustMPC(LAGS, sample_time=0.5).certificate([1, 0])


@pytest.mark.parametrize(
    ("system", "settings", "message"),
    [
        ([], {}, "at least one vertex"),
        ([tf(1, [1, 1]), tf(1, [1, 1, 1])], {}, "same states"),
        (LAGS, {"nominal": tf(1, [1, 1, 1])}, "nominal must have"),
        (control.ss(-np.eye(2), [[1], [2]], np.eye(2), 0), {}, "the offset .* integral_weight=0"),
        (control.ss(-1, np.ones((1, 7)), 1, np.zeros((1, 7))), {}, "pass form='kothare'"),
        (replace(LAGS, delay=20), {}, "system has 41 states"),
        (LAGS, {"input_bounds": (0, 60)}, "room on both sides of the operating_point"),
        (LAGS, {"state_weight": -1}, "state_weight must be positive semidefinite"),
        (LAGS, {"state_weight": 0, "integral_weight": 0, "input_weight": 0}, "all zero"),
        (LAGS, {"integral_weight": [1, 1]}, "integral_weight"),
        (LAGS, {"initial_error_sum": [1, 1]}, "initial_error_sum"),
        (LAGS, {"form": "lee"}, "form"),
        (LAGS, {"solver": "mosek"}, "solver"),
        (LAGS, {"saturation_weight": 0}, "saturation_weight"),
        (LAGS, {"fallback": "soften"}, "fallback"),
        (tf(1, [1, 0]), {}, "not detectable"),
    ],
)
def test_bad_settings_are_named(system, settings, message):
    with pytest.raises(SettingsError, match=message):
        RobustMPC(system, sample_time=0.5, **settings)


def antenna(a, C=((1, 0), (0, 1))):
    return control.ss([[1, 0.1], [0, a]], [[0], [0.0787]], C, 0, 0.1)


def regulator(**settings):
    """Kothare's antenna."""
    weights = {"state_weight": [1, 0], "input_weight": 2e-5, "integral_weight": 0}
    vertices = settings.pop("vertices", [antenna(0.99), antenna(0)])
    return RobustMPC(vertices, sample_time=0.1, **{"input_bounds": (-2, 2)} | weights | settings)


def turn(robust, a=0.5, state=(0.05, 0), duration=6, system=None, **options):
    plant = LinearPlant(system or antenna(a), sample_time=0.1)
    return simulate(
        plant, robust, duration=duration, initial_state=state, initial_input=0, **options
    )


@pytest.mark.parametrize(("angle", "bound"), [(0.05, 0.009716), (1, 33.9)])
def test_the_antenna_has_the_bound_of_the_textbook_problem(angle, bound):
    X, Y, gamma = cp.Variable((2, 2), symmetric=True), cp.Variable((1, 2)), cp.Variable()
    x, one, blank = np.array([[1.0], [0]]), np.ones((1, 1)), np.zeros((2, 2))
    lmis = [[[one, x.T], [x, X]], [[(2 / angle) ** 2 * one, Y], [Y.T, X]]]
    for vertex in map(antenna, (0.99, 0)):
        after, cost = vertex.A @ X + vertex.B @ Y, cp.vstack([X[:1], 2e-5**0.5 * Y])
        lmis.append([[X, after.T, cost.T], [after, X, blank], [cost, blank, gamma * np.eye(2)]])
    cp.Problem(cp.Minimize(gamma), [cp.bmat(lmi) >> 0 for lmi in lmis]).solve(solver=cp.CLARABEL)
    robust = regulator(form="kothare")
    found = robust.certificate([angle, 0]).cost_bound
    assert found == pytest.approx(gamma.value * angle**2, rel=1e-4)
    assert found == pytest.approx(bound, rel=2e-3)
    assert robust.observer is None and robust.vertices[0].shape == (2, 2, 2)


@pytest.mark.parametrize("form", ["kothare", "huang"])
@pytest.mark.parametrize(
    "friction",
    [lambda t: 0.99, lambda t: 0, lambda t: 0.5, lambda t: 0.99 * (np.sin(40 * t * t) > 0)],
    ids=["fast", "slow", "between", "switching"],
)
def test_the_antenna_converges_within_its_bound_on_the_cost(form, friction):
    class Antenna(LinearPlant):
        uses_time = True

        def advance(self, state, input, parameters, duration, time):
            return np.array([[1, 0.1], [0, friction(time)]]) @ state + [0, 0.0787 * input[0]]

        def measure(self, state, input, parameters, time):
            return state

    plant, robust = Antenna(antenna(0), sample_time=0.1), regulator(form=form, integral_weight=None)
    run = simulate(plant, robust, duration=6, initial_state=[0.2, 0], initial_input=0)
    assert abs(run["y1"][-1]) < 1e-4 and np.abs(run["u"]).max() <= 2
    assert set(run.status) == {"optimal"}
    assert (run["y1"] ** 2 + 2e-5 * run["u"] ** 2).sum() <= run["cost_bound"][0]


@pytest.mark.parametrize("weights", [([1, 0], 1), ([[1, 1], [1, 1]], 1), (1, 0), ([0, 1], 1)])
def test_semidefinite_weights_give_the_lqrs_cost(weights):
    A, B, x = np.array([[0.5, 0], [0.3, 1.1]]), np.array([[1.0], [0.2]]), np.array([1, -0.5])
    Q, R = weights
    if Q == [1, 0]:
        A[1, 1] = 0.9  # The cost never sees the second state.
    system = control.ss(A, B, np.eye(2), 0, 1)
    robust = RobustMPC(system, sample_time=1, state_weight=Q, input_weight=R, integral_weight=0)
    P = solve_discrete_are(A, B, Q if np.ndim(Q) == 2 else Q * np.eye(2), [[R]])
    assert robust.certificate(x).cost_bound == pytest.approx(x @ P @ x, rel=1e-4)


def test_a_regulator_that_sees_only_the_angle_uses_the_observer():
    vertices = [antenna(a, [[1, 0]]) for a in (0.8, 0.9)]
    robust = regulator(vertices=vertices, disturbance="input", input_weight=0.01)
    run = turn(robust, system=antenna(0.85, [[1, 0]]), state=(0.05, 0.02), duration=8)
    assert "x2_hat" in run and "error_sum1" not in run
    assert abs(run["y"][-1]) < 1e-4


def test_a_regulator_with_an_observer_acts_on_a_start_away_from_rest():
    slow = control.ss([[0.95, 0.05], [0, 0.9]], [[0], [0.1]], [[1, 0]], 0, 0.1)
    robust = RobustMPC(slow, sample_time=0.1, integral_weight=0, input_weight=0.01)
    run = turn(robust, system=slow, state=(1, 1), duration=4)
    Q, R = np.eye(2), 0.01
    best = control.dlqr(slow.A, slow.B, Q, R)[1].sum()
    assert (run["x1"] ** 2 + run["x2"] ** 2 + R * run["u"] ** 2).sum() == pytest.approx(best, 0.01)


def test_an_integrator_on_one_of_two_outputs_follows_its_reference():
    robust = regulator(integral_weight=[0.01, 0], disturbance="input", vertices=antenna(0.5))
    run = turn(robust, state=0, duration=10, reference=[0.05, 0])
    assert run["y1"][-1] == pytest.approx(0.05, rel=1e-3) and "error_sum2" not in run


def test_a_reference_that_a_regulator_cannot_follow_is_reported():
    turn(regulator(), duration=0.2, reference=0)
    with pytest.warns(SettingsWarning, match="reference has no effect on y1") as caught:
        turn(regulator(), duration=0.3, reference=steps({0: [0, 0], 0.2: [1, 0]}))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"form": "kothare", "saturation_weight": 5}, "saturation_weight .* form='kothare'"),
        ({"input_bounds": None, "saturation_weight": 5}, "saturation_weight .* input_bounds"),
        ({"observer_poles": [0.1, 0.2]}, "observer_poles has no effect"),
        ({"disturbance": "input"}, "disturbance has no effect"),
        ({"initial_error_sum": 1}, "initial_error_sum has no effect"),
        ({"fallback": "nearest-reachable"}, "'nearest-reachable' has no effect"),
    ],
)
def test_an_idle_setting_is_reported(settings, message):
    with pytest.warns(SettingsWarning, match=message):
        regulator(**settings)


def test_a_regulators_plan_is_the_nominal_model_under_the_saturated_gain():
    robust = regulator(nominal=antenna(0.3))
    plan = turn(robust, state=(1, 0), duration=0.1, keep_plans=True).plans[0]
    gain, x = robust.certificate([1, 0]).gain, np.array([1.0, 0])
    assert len(plan) == 31 and plan["u"][0] == -2
    for k in range(30):
        u = np.clip(gain @ x, -2, 2)
        x = antenna(0.3).A @ x + antenna(0.3).B @ u
        assert [plan["u"][k], plan["y1"][k + 1]] == pytest.approx([u[0], x[0]])


@pytest.mark.parametrize("gap", [(0, 1), (2, 4)])
def test_an_exact_model_runs_through_a_gap_as_if_there_were_none(gap):
    robust = RobustMPC(LAGS, sample_time=0.5, input_bounds=(-2, 2))
    whole = loop(robust, duration=6, reference=1)
    run = loop(robust, duration=6, reference=1, missing=lambda t: gap[0] <= t < gap[1])
    for name in ("u", "error_sum1"):
        np.testing.assert_allclose(run[name], whole[name], atol=1e-5)
    assert list(run.fallback) == ["no-sample" * bool(gap[0] <= t < gap[1]) for t in run.t]


def test_a_gap_in_a_measured_state_is_named():
    with pytest.raises(RunError, match=r"step 2 .* y2 is missing"):
        turn(regulator(), missing=lambda t: [False, t > 0.15])


def test_an_infeasible_problem_blames_only_the_bounds_that_it_needs():
    unstable = control.ss(np.diag([1.5, 0.5]), np.eye(2), np.eye(2), 0, 0.1)
    settings = {"sample_time": 0.1, "integral_weight": 0, "output_bounds": (-50, 50)}
    robust = RobustMPC(unstable, input_bounds=(-1, 1), **settings)
    # To stop x+ = 1.5 x + u from growing takes |u| > |x| / 2.
    for start, side in (3, "lower bound -1"), (-3, "upper bound 1"):
        with pytest.raises(InfeasibleError, match=rf"within the {side} on u1 \S+\n") as caught:
            turn(robust, system=unstable, state=(start, 1))
        assert "over 1.5 times" in caught.value.advice
    assert is_feasible(robust, [1.99, 1]) and robust.certificate([1.99, 1]).contraction < 1
    assert not is_feasible(robust, [2.01, 1])


def test_a_start_outside_the_output_bounds_is_named():
    bounds = {"output_bounds": ([-1, -9], [0.5, 9])}
    message = r"within the upper bound 0.5 on y1 \(output_bounds\). y1 starts outside, at 0.8.\n"
    with pytest.raises(InfeasibleError, match=message):
        turn(regulator(**bounds), state=(0.8, 0))
    with pytest.raises(InfeasibleError, match=r"upper bound 0.5 on y1 \S+ The ellipsoid is symm"):
        turn(regulator(**bounds), state=(-0.8, 0))
    robust = RobustMPC(LAGS, sample_time=0.5, output_bounds=(-1, 1))
    with pytest.raises(InfeasibleError, match=r"lower bound -1 on y .* y starts outside, at -2"):
        loop(robust, reference=0, disturbances={"y_offset": -2})


@pytest.mark.parametrize("integral", [0, 1])
@pytest.mark.parametrize("form", ["kothare", "huang"])
def test_the_run_is_the_same_in_any_units(form, integral):
    def run(x, u, y):
        x, u, y = (np.array(unit, dtype=float) for unit in (x, u, y))
        vertices = [
            control.ss(v.A * x[:, None] / x, v.B * x[:, None] / u, y[:, None] * v.C / x, 0, 0.5)
            for v in TWO
        ]
        robust = RobustMPC(
            vertices,
            sample_time=0.5,
            form=form,
            state_weight=[1, 0] / x**2,
            integral_weight=integral / y**2,
            input_weight=u**-2,
            input_bounds=(-0.5 * u, 0.5 * u),
            output_bounds=(-3 * y, 3 * y),
        )
        plant = LinearPlant(vertices[0], sample_time=0.5)
        options = {"initial_input": 0, "reference": 0.4 * integral * y}
        done = simulate(plant, robust, duration=3, initial_state=[1, -0.5] * x, **options)
        return np.column_stack([done["u1"], done["u2"]]) / u

    plain = run([1, 1], [1, 1], [1, 1])
    for units in ([1e12, 1e-9], [1e-9, 1e12], [1e3, 1e12]), ([1e-9] * 2, [1e12] * 2, [1e-9] * 2):
        np.testing.assert_allclose(run(*units), plain, atol=1e-3)


@pytest.mark.parametrize("form", ["kothare", "huang"])
@pytest.mark.parametrize(("gain", "price"), [(1e-3, 1e5), (1e-5, 1e8), (1e4, 1e8)])
def test_weights_far_apart_get_a_certificate_that_holds_in_exact_arithmetic(form, gain, price):
    low, mid, high = (tf(gain * share, [1, 1]) for share in (0.7, 1, 1.3))
    family = IntervalTransferFunction(mid, minimal=low, maximal=high, delay=0.3)
    weights = {"state_weight": price, "integral_weight": 1e-3, "input_weight": 1e-3}
    robust = RobustMPC(family, sample_time=0.5, form=form, input_bounds=(-9, 9), **weights)
    state = np.array([0, 0, gain])
    found, exact = robust.certificate(state), np.vectorize(Fraction)
    assert is_feasible(robust, state)
    P = np.array(sympy.Matrix(exact(found.ellipsoid)).inv()) * Fraction(found.cost_bound)
    F = exact(found.gain)
    cost = exact(np.diag([price, price, 1e-3])) + Fraction(1e-3) * F.T @ F
    for A, B in zip(*map(exact, robust.vertices), strict=True):
        fall = P - (A + B @ F).T @ P @ (A + B @ F) - Fraction(0.9999) * cost
        assert all(sympy.Matrix(fall[:n, :n]).det() > 0 for n in (1, 2, 3))


def test_a_solvers_false_word_of_infeasibility_is_not_passed_on(monkeypatch):
    robust = regulator(form="kothare")
    right = robust.certificate([1, 0]).cost_bound

    def hasty(series, cost, blocks):
        raise InfeasibleError("the matrix inequalities have no solution.")

    monkeypatch.setattr(_lmi.SdpSeries, "solve", hasty)
    assert robust.certificate([1, 0]).cost_bound == pytest.approx(right, rel=1e-4)


def test_the_reference_agrees_with_a_refusal():
    family = IntervalTransferFunction(tf(1, [2, 1]), minimal=tf(-1, [2, 1]), maximal=tf(2, [2, 1]))
    with refusals() as refused, pytest.raises(InfeasibleError):
        loop(RobustMPC(family, sample_time=0.5), reference=1)
    assert [is_feasible(*problem) for problem in refused] == [False]
