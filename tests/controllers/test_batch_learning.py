"""ILC, BMPC and INMPC, each against a slow and literal statement of its law."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.optimize import lsq_linear

from bioreactor_mpc import DivergenceError, SettingsError, SolverError, simulate
from bioreactor_mpc.controllers import BMPC, ILC, INMPC
from bioreactor_mpc.estimators import EWMA, OpenLoopEstimator, TrimmedMedian
from bioreactor_mpc.models import Model

TANK = Model(lambda h, q: {"h": q - h}, states=["h"], inputs=["q"])
PAIR = Model(
    lambda a, b, q: {"a": q - a * (1 + 0.3 * b**2), "b": a - b, "y": b + 0.5 * a**2},
    states=["a", "b"],
    inputs=["q"],
    outputs=["y"],
)
T = 0.25
STEP = 1 - np.exp(-T * np.arange(130))


def linearisation(states, inputs, outputs):
    A, B, C, _ = map(np.array, zip(*map(PAIR.linearise, states, inputs), strict=True))
    return np.eye(2) + T * A, T * B[..., 0], C[:, 0]


LEARNERS = {
    "ILC": ILC(gain=0.5, sample_time=T),
    "BMPC": BMPC(
        STEP,
        sample_time=T,
        horizon=5,
        change_weight=0.2,
        move_weight=0.1,
        noise_variance=0.01,
        batch_variance=0.002,
        drift_variance=0.005,
        initial_variance=0.3,
    ),
    "INMPC": INMPC(linearisation, sample_time=T, horizon=5, change_weight=0.2, move_weight=0.1),
}
each_learner = pytest.mark.parametrize("learner", LEARNERS.values(), ids=LEARNERS)


def loop(controller, plant=PAIR, samples=20, **options):
    estimator = OpenLoopEstimator(plant, initial_state=0.1, sample_time=T)
    defaults = {"batches": 4, "noise": 0.05, "reference": lambda t: np.sin(t / 2)}
    return simulate(
        plant,
        controller,
        estimator,
        duration=samples * T,
        initial_state=0,
        initial_input=0.2,
        **defaults | options,
    )


def best_first_input(controller, G, errors, last, previous):
    """Bounded least squares for the cost in the docstrings."""
    eye = np.eye(controller.horizon)
    change, move = np.sqrt([controller.change_weight, controller.move_weight])
    rows = np.vstack([G, change * eye, move * np.diff(eye, axis=0, prepend=0)])
    wanted = np.concatenate([errors + G @ last, change * last, move * previous * eye[0]])
    bounds = controller.input_bounds or (-np.inf, np.inf)
    return lsq_linear(rows, wanted, bounds, method="bvls", tol=1e-14).x[0]


@pytest.mark.parametrize("delay", [0, 1, 3, 50])
def test_ilc_follows_its_law(delay):
    run = loop(ILC(gain=0.8, delay=delay, sample_time=T, input_bounds=(-0.5, 0.9)))
    later = np.minimum(np.arange(20) + delay, 19)
    for number in (1, 2, 3):
        last = run.batch(number)
        expected = last["q"] + 0.8 * (last["reference"] - last["y_measured"])[later]
        np.testing.assert_allclose(run.batch(number + 1)["q"], expected.clip(-0.5, 0.9))


def test_ilc_error_obeys_the_lifted_recursion():
    run = loop(LEARNERS["ILC"], TANK, noise=0)
    G = np.tril(toeplitz(np.diff(STEP)[:19]))
    expected = np.linalg.matrix_power(np.eye(19) - 0.5 * G, 3) @ run.batch(1).error()[1:]
    np.testing.assert_allclose(run.batch(4).error()[1:], expected, atol=1e-7)


@pytest.mark.parametrize(("bounds", "N"), [(None, 20), ((-0.2, 0.7), 20), (None, 120)])
def test_bmpc_equals_the_textbook_kalman_filter_on_both_error_trajectories(bounds, N):
    # The longer batch exceeds the band beyond which the controller drops the covariance.
    controller, H = replace(LEARNERS["BMPC"], input_bounds=bounds), 5
    run = loop(controller, samples=N)
    pulses = np.tril(toeplitz(np.diff(STEP, prepend=0)[: N + H]))
    walk = np.minimum.outer(np.arange(N), np.arange(N)) + 1.0
    hold = np.eye(N)[np.minimum(np.arange(N + H), N - 1)]
    returning, P, last = np.zeros(N), controller.initial_variance * walk, np.full(N, 0.2)
    for number in range(1, 5):
        batch = run.batch(number)
        state = np.concatenate([returning, hold @ returning])
        passing = hold @ (P + controller.batch_variance * walk) @ hold.T
        covariance = np.block([[P, P @ hold.T], [hold @ P, passing]])
        for t, applied in enumerate(batch["q"]):
            gain = covariance[N + t] / (covariance[N + t, N + t] + controller.noise_variance)
            state += gain * (batch["reference"][t] - batch["y_measured"][t] - state[N + t])
            covariance -= np.outer(gain, covariance[N + t])
            if number > 1:
                errors, inputs = state[N + t + 1 :][:H], (hold @ last)[t : t + H]
                previous = batch["q"][t - 1] if t else 0.2
                best = best_first_input(controller, pulses[1 : H + 1, :H], errors, inputs, previous)
                assert applied == pytest.approx(best, abs=1e-8)
            state -= np.concatenate([pulses[:N, t], pulses[:, t]]) * (applied - last[t])
        returning, last = state[:N], batch["q"]
        P = covariance[:N, :N] + controller.drift_variance * walk
    assert ("optimal" in run.status) == (bounds is not None)


def test_bmpc_behind_an_exact_transform_equals_bmpc_on_the_linear_plant():
    bent = Model(
        lambda h, q: {"h": q - h, "y": np.exp(h)}, states=["h"], inputs=["q"], outputs=["y"]
    )
    straight = loop(LEARNERS["BMPC"], TANK, noise=0)
    controller = replace(LEARNERS["BMPC"], transform=np.log)
    run = loop(controller, bent, noise=0, reference=lambda t: np.exp(np.sin(t / 2)))
    np.testing.assert_allclose(run["q"], straight["q"], atol=1e-9)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"input_bounds": (-0.2, 0.7)},
        {"horizon": 1, "move_weight": 0.0},
        {"filters": [TrimmedMedian(half_width=2, drop_lowest=1, drop_highest=1), EWMA(weight=0.5)]},
    ],
)
def test_inmpc_equals_least_squares_on_the_simulated_deviation_model(changes):
    # 130 samples span two of the blocks in which the plans are prepared.
    controller, N = replace(LEARNERS["INMPC"], **changes), 130
    run, H = loop(controller, samples=N, batches=3), controller.horizon
    filters = [item.start() for item in controller.filters]
    for number in (2, 3):
        base, this = (
            np.column_stack([run.batch(k)[s] for s in ("a_hat", "b_hat", "q", "y_measured")])
            for k in (number - 1, number)
        )
        for apply in filters:
            base = apply(base)
        A, B, C = linearisation(base[:, :2], base[:, 2], base[:, 3])
        for t in range(N):
            ahead = range(t, min(t + H, N - 1))
            x = this[t, :2] - base[t, :2]
            unexplained = this[t, 3] - base[t, 3] - C[t] @ x
            G, errors, effect = np.zeros((H, H)), np.zeros(H), np.zeros((2, H))
            for j, s in enumerate(ahead):
                x, effect = A[s] @ x, A[s] @ effect
                effect[:, j] = B[s]
                G[j] = C[s + 1] @ effect
                errors[j] = run["reference"][s + 1] - base[s + 1, 3] - C[s + 1] @ x - unexplained
            last = base[:, 2].take(range(t, t + H), mode="clip")
            best = best_first_input(controller, G, errors, last, this[t - 1, 2] if t else 0.2)
            assert this[t, 2] == pytest.approx(best, abs=1e-8)
    assert ("optimal" in run.status) == ("input_bounds" in changes)


@each_learner
def test_bounds_hold_exactly_and_a_pickled_copy_starts_afresh(learner):
    bounded = replace(learner, input_bounds=(0.3, 0.5))
    run = loop(bounded)
    assert run["q"].min() == 0.3
    assert run["q"].max() == 0.5
    if not isinstance(learner, INMPC):  # pickle cannot find this file's linearisation by name
        bounded = pickle.loads(pickle.dumps(bounded))
    np.testing.assert_array_equal(loop(bounded)["q"], run["q"])


@each_learner
def test_a_batch_may_be_shorter_than_the_horizon(learner):
    run = loop(learner, samples=2, noise=0, reference=1.0)
    assert run.batch(4).rms() < run.batch(1).rms()
    assert len(loop(learner, samples=1)) == 4


@each_learner
def test_an_unsuitable_loop_is_refused(learner):
    with pytest.raises(SettingsError, match="one of each"):
        loop(learner, PAIR.with_outputs("a", "b"))
    with pytest.raises(SettingsError, match="reference is missing"):
        loop(learner, reference=None)


@pytest.mark.parametrize(
    ("name", "field", "value"),
    [
        ("ILC", "gain", np.nan),
        ("ILC", "delay", -1),
        ("ILC", "input_bounds", (1, 0)),
        ("BMPC", "step_response", [1.0]),
        ("BMPC", "step_response", [0] * 9 + [1]),
        ("BMPC", "noise_variance", 0),
        ("BMPC", "drift_variance", -1),
        ("BMPC", "transform", "log"),
        ("INMPC", "linearisation", PAIR),
        ("INMPC", "horizon", 0),
        ("INMPC", "change_weight", 0),
        ("INMPC", "filters", EWMA(weight=0.2)),
    ],
)
def test_bad_settings_are_named(name, field, value):
    with pytest.raises(SettingsError, match=field):
        replace(LEARNERS[name], **{field: value})


def test_inmpc_names_what_is_wrong_with_its_model():
    def spoilt(change):
        return replace(LEARNERS["INMPC"], linearisation=lambda *path: change(*linearisation(*path)))

    start = {"initial_state": 0, "initial_input": 0}
    with pytest.raises(SettingsError, match="estimator is missing"):
        simulate(PAIR, LEARNERS["INMPC"], duration=1, batches=2, reference=1, **start)
    with pytest.raises(SettingsError, match="shapes"):
        loop(spoilt(lambda A, B, C: (A[0], B, C)))
    with pytest.raises(DivergenceError, match="batch 2, step 0") as caught:
        loop(spoilt(lambda A, B, C: (A, B, C * np.nan)))
    assert len(caught.value.run) == 20
    with pytest.raises(SolverError, match="no accurate solution"):
        loop(spoilt(lambda A, B, C: (A * 1e60, B, C)))


def test_bmpc_refuses_a_transform_that_fails():
    with pytest.raises(DivergenceError, match="transform"):
        loop(replace(LEARNERS["BMPC"], transform=lambda y: np.where(y < 0, np.nan, y)))
