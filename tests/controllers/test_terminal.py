import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bioreactor_mpc import SettingsError, SolverError
from bioreactor_mpc.controllers import terminal_ingredients
from bioreactor_mpc.models import Model, fermenter

FEED = np.array([0.164, 23.4])
STATE = fermenter().steady_state(FEED, guess=[7, 5, 25])
WEIGHTS = {"state_weight": 1, "input_weight": 0.5}


def rates(model, states, inputs):
    """The model's own equations on arrays, without CasADi."""
    signals = zip((*model.states, *model.inputs), (*states.T, *inputs.T), strict=True)
    return np.column_stack([*model.equations(**dict(signals), **model.parameters).values()])


def sampled_excess(model, found, level, slack):
    """The largest value of eq. 22's objective, over V, on the edge and inside."""
    random, size = np.random.default_rng(1), len(found.state)
    z = random.standard_normal((200_000, size))
    z *= np.sqrt(level) / np.linalg.norm(z, axis=1, keepdims=True)
    z[::2] *= random.uniform(0.05, 1, (100_000, 1))
    dx = z @ np.linalg.inv(np.linalg.cholesky(found.weight))
    A, B, _, _ = model.linearise(found.state, found.input)
    f = rates(model, found.state + dx, found.input - dx @ found.gain.T)
    phi, V = f - dx @ (A - B @ found.gain).T, (z**2).sum(axis=1)
    value = (dx @ found.weight * phi).sum(axis=1) - found.decay * V
    return ((value - (dx @ slack * dx).sum(axis=1) / 2) / V).max()


def test_chen_and_allgoewers_known_answer():
    model = Model(
        lambda a, b, u: {"a": b + u * (0.5 + 0.5 * a), "b": a + u * (0.5 - 2 * b)},
        states=["a", "b"],
        inputs=["u"],
    )
    found = terminal_ingredients(
        model, 0, 0, state_weight=0.5, input_weight=1, input_bounds=(-2, 2)
    )
    assert np.allclose(found.gain, 2.118, atol=5e-4) and found.decay == pytest.approx(0.95)
    assert np.allclose(found.weight, [[16.5926, 11.5926], [11.5926, 16.5926]], atol=5e-5)
    assert found.level == pytest.approx(0.7, abs=0.05)
    none = np.zeros((2, 2))
    assert sampled_excess(model, found, found.level, none) <= 0
    assert sampled_excess(model, found, 1.01 * found.level, none) > 0


@pytest.mark.parametrize("region", ["cost-bound", "decrease"])
@pytest.mark.parametrize("fraction", [0.1, 0.5, 0.95])
@pytest.mark.parametrize("input_weight", [0.05, 0.5, 20])
def test_dense_sampling_finds_the_region_safe_and_no_larger_one(region, fraction, input_weight):
    model = fermenter()
    found = terminal_ingredients(
        model,
        STATE,
        FEED,
        state_weight=1,
        input_weight=input_weight,
        decay_fraction=fraction,
        region=region,
    )
    slack = (region == "decrease") * (np.eye(3) + input_weight * found.gain.T @ found.gain)
    assert sampled_excess(model, found, found.level, slack) <= 0
    assert sampled_excess(model, found, 1.02 * found.level, slack) > 0


def test_the_input_level_is_where_the_local_law_first_meets_a_bound():
    found = terminal_ingredients(
        fermenter(), STATE, FEED, **WEIGHTS, input_bounds=(0, None), region="decrease"
    )
    worst = np.linalg.solve(found.weight, found.gain[0])
    worst *= np.sqrt(found.input_level / found.cost(STATE + worst))
    assert FEED[0] - found.gain[0] @ worst == pytest.approx(0, abs=1e-9)
    assert found.level == pytest.approx(found.input_level)


def test_the_terminal_cost_bounds_the_cost_to_go():
    model = fermenter()
    found = terminal_ingredients(model, STATE, FEED, **WEIGHTS)

    def closed_loop(_, y):
        du = -found.gain @ (y[:3] - STATE)
        return [*model.rates(y[:3], FEED + du), np.sum((y[:3] - STATE) ** 2) + du @ du / 2]

    for axis in np.linalg.eigh(found.weight)[1].T:
        start = STATE + axis * np.sqrt(found.level / found.cost(STATE + axis))
        path = solve_ivp(closed_loop, (0, 100), [*start, 0], "LSODA", rtol=1e-9, atol=1e-12)
        assert 0 < path.y[3, -1] <= found.level


def test_one_state_has_a_closed_form():
    model = Model(lambda x, u: {"x": x**2 + u}, states=["x"], inputs=["u"])
    found = terminal_ingredients(model, 0, 0, state_weight=1, input_weight=1, decay_fraction=0.5)
    # K = 1 and W = 2, and eq. 22 holds while x is below κ.
    assert found.level == pytest.approx(2 * 0.5**2, rel=1e-5)


def test_the_region_stops_short_of_where_the_model_is_undefined():
    model = Model(
        lambda x, u: {"x": u - x + 1e-9 * np.sqrt(x + 1) - 1e-9}, states=["x"], inputs=["u"]
    )
    found = terminal_ingredients(model, 0, 0, state_weight=1, input_weight=1)
    assert 0.5 < np.sqrt(found.level / found.weight[0, 0]) <= 1


def test_an_unreachable_unstable_mode_is_an_error():
    model = Model(lambda a, b, u: {"a": a, "b": u}, states=["a", "b"], inputs=["u"])
    with pytest.raises(SolverError, match="no linear law"):
        terminal_ingredients(model, 0, 0, **WEIGHTS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"state": [6, 5, 19]}, "must be a steady state"),
        ({"input_bounds": (FEED, None)}, "room on both sides"),
        ({"decay_fraction": 1}, "decay_fraction"),
        ({"decay_fraction": 0}, "decay_fraction"),
        ({"state_weight": [1, 1, -1]}, "state_weight must be positive semidefinite"),
        ({"region": "large"}, "region must be one of"),
    ],
)
def test_bad_settings_are_refused(change, message):
    with pytest.raises(SettingsError, match=message):
        terminal_ingredients(fermenter(), **{"state": STATE, "input": FEED} | WEIGHTS | change)
