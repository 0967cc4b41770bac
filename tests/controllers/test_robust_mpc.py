import itertools
import pickle
from dataclasses import replace

import control
import cvxpy as cp
import numpy as np
import pytest
from control import tf
from scipy.linalg import solve_discrete_are

from bioreactor_mpc import InfeasibleError, SettingsError, SolverError, simulate, steps
from bioreactor_mpc.controllers import RobustMPC
from bioreactor_mpc.controllers.robust import _lmi
from bioreactor_mpc.models import IntervalTransferFunction, LinearPlant, Model
from bioreactor_mpc.papers.cascade import Cascade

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
    problem.solve(solver=cp.CLARABEL)
    assert problem.status == "optimal"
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
            saturation_weight=10,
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

    def too_hopeful(cost, blocks, solver):
        answer = honest(cost, blocks, solver)
        return answer * np.where(cost > 0, 0.9, 1)

    monkeypatch.setattr(_lmi, "solve_sdp", too_hopeful)
    with pytest.raises(SolverError, match="no certificate"):
        RobustMPC(LAGS, sample_time=0.5).certificate([1, 0])


@pytest.mark.parametrize(
    ("system", "settings", "message"),
    [
        ([], {}, "at least one vertex"),
        ([tf(1, [1, 1]), tf(1, [1, 1, 1])], {}, "same states"),
        (LAGS, {"nominal": tf(1, [1, 1, 1])}, "nominal must have"),
        (control.ss(-np.eye(2), [[1], [2]], np.eye(2), 0), {}, "cannot remove the offset"),
        (control.ss(-1, np.ones((1, 7)), 1, np.zeros((1, 7))), {}, "pass form='kothare'"),
        (replace(LAGS, delay=20), {}, "system has 41 states"),
        (LAGS, {"input_bounds": (0, 60)}, "room on both sides of the operating_point"),
        (LAGS, {"state_weight": 0}, "state_weight must be positive definite"),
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
