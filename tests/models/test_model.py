import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from bioreactor_mpc import DivergenceError, SettingsError, SolverError
from bioreactor_mpc.models import Model, fermenter

FEED = np.array([0.164, 23.4])


def by_hand(_, x, D=0.164, Sf=23.4):
    X, S, P = x
    growth = 0.48 * (1 - P / 50) * S / (1.2 + S + S**2 / 22)
    return np.array(
        [(growth - D) * X, D * (Sf - S) - growth * X / 0.4, (2.2 * growth + 0.2) * X - D * P]
    )


def single(equations, **options):
    return Model(equations, **{"states": ["x"], "inputs": ["u"]} | options)


def test_the_fermenter_follows_the_papers_equations():
    model, start = fermenter(), np.array([2.0, 15.0, 3.0])
    exact = solve_ivp(by_hand, (0, 8), start, rtol=1e-11, atol=1e-12).y[:, -1]
    nominal = np.array([*model.parameters.values()])
    assert model.rates(start, FEED) == pytest.approx(by_hand(0, start))
    assert model.advance(start, FEED, nominal, 8.0) == pytest.approx(exact, rel=1e-7)
    assert model.measure(start, FEED, nominal) == pytest.approx(start[:2])


def test_jacobians_equal_finite_differences():
    x, h = np.array([6.0, 4.0, 20.0]), 1e-6
    A, B, C, D = fermenter().linearise(x, FEED)
    by_state = [by_hand(0, x + e) - by_hand(0, x - e) for e in h * np.eye(3)]
    by_input = [by_hand(0, x, *FEED + e) - by_hand(0, x, *FEED - e) for e in h * np.eye(2)]
    assert np.allclose(A, np.transpose(by_state) / (2 * h), atol=1e-7)
    assert np.allclose(B, np.transpose(by_input) / (2 * h), atol=1e-7)
    assert np.array_equal(C, np.eye(2, 3)) and np.array_equal(D, np.zeros((2, 2)))


def test_jacobians_of_one_state_are_matrices():
    assert [m.shape for m in single(lambda x, u: {"x": u - x}).linearise(0, 0)] == [(1, 1)] * 4


def test_steady_states_close_the_substrate_balance_and_include_wash_out():
    X, S, _ = fermenter().steady_state(FEED, guess=[7, 5, 25])
    assert X / (FEED[1] - S) == pytest.approx(0.4)
    assert fermenter().steady_state([0.5, 20], guess=[0.1, 19, 0]) == pytest.approx([0, 20, 0])


def test_a_missing_steady_state_is_an_error():
    with pytest.raises(SolverError, match="no steady state"):
        single(lambda x, u: {"x": x**2 + u}).steady_state(1, guess=0.5)


def test_a_stiff_chain_of_eighty_states_follows_its_matrix_exponential():
    rates = np.geomspace(0.1, 1e5, 80)

    def chain(u, **x):
        inflows = [u, *x.values()]
        return {name: k * (up - x[name]) for name, k, up in zip(x, rates, inflows, strict=False)}

    model = Model(chain, states=[f"x{i}" for i in range(80)], inputs=["u"])
    exact = expm(5 * (np.diag(-rates) + np.diag(rates[1:], -1))) @ np.ones(80)
    assert model.advance(np.ones(80), np.zeros(1), np.empty(0), 5.0) == pytest.approx(
        exact, abs=1e-7
    )


def test_an_escape_in_finite_time_is_an_error():
    with pytest.raises(DivergenceError, match="cannot be integrated"):
        single(lambda x: {"x": x**2}).advance(np.ones(1), np.zeros(1), np.empty(0), 2.0)


def test_a_used_model_pickles_and_results_do_not_alias():
    model = fermenter()
    first, _ = model.rates([1, 2, 3], FEED), model.rates([4, 5, 6], FEED)
    assert first == pytest.approx(by_hand(0, [1, 2, 3]))
    assert pickle.loads(pickle.dumps(model)).rates([1, 2, 3], FEED) == pytest.approx(first)


def test_threads_can_share_a_model():
    model, states = fermenter(), np.random.default_rng(0).uniform(1, 9, (2000, 3))
    with ThreadPoolExecutor(4) as pool:
        rates = list(pool.map(lambda state: model.rates(state, FEED), states))
    assert np.allclose(rates, by_hand(0, states.T).T)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: single(lambda x: {"x": math.exp(x)}), "numpy's functions"),
        (lambda: single(lambda x: {"x": 1 if x > 0 else 0}), "no `if`"),
        (lambda: single(lambda x: {"y": x}), "no rate for x"),
        (lambda: single(lambda x: [x]), "must return a dict"),
        (lambda: single(lambda x, k: {"x": k * x}), "'k', which is unknown"),
        (lambda: single(lambda x: {"x": x}, outputs=["y"]), "'y', which is unknown"),
        (lambda: single(lambda x: {"x": x}, inputs=["x"]), "stands twice"),
        (lambda: single(lambda x: {"x": x}, states="x"), "list of names"),
        (lambda: single(lambda x: {"x": x}, parameters={"k": np.nan}), "k must be a finite"),
        (lambda: fermenter(cell_yield=-1), "cell_yield"),
        (lambda: fermenter().with_parameters(speed=1), "'speed', which is unknown"),
        (lambda: fermenter().rates([1, 2], FEED), "state must hold 3"),
    ],
)
def test_slips_are_named(build, message):
    with pytest.raises(SettingsError, match=message):
        build()
