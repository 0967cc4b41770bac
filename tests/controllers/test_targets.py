import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

from bioreactor_mpc import InfeasibleError, SettingsError, SolverError
from bioreactor_mpc.controllers import EconomicTarget, OffsetFreeTarget, OperatingPoint
from bioreactor_mpc.models import Model, fermenter

PLANT = fermenter(cell_yield=0.8)
SETTINGS = {"guess": OperatingPoint([7, 5, 25], [0.16, 20]), "input_bounds": (0.01, [1, 60])}
both_solvers = pytest.mark.parametrize("solver", ["sqp", "ipopt"])


@both_solvers
def test_the_offset_free_target_meets_the_reference_at_rest(solver):
    point = OffsetFreeTarget(PLANT, **SETTINGS, solver=solver).solve([8, 4])
    assert point.state[:2] == pytest.approx([8, 4])
    assert point.input[1] == pytest.approx(4 + 8 / 0.8)
    assert PLANT.rates(point.state, point.input) == pytest.approx(0, abs=1e-7)


@both_solvers
def test_an_unreachable_reference_gives_the_nearest_steady_state(solver):
    tight = SETTINGS | {"input_bounds": (0.01, [1, 12])}
    X, S, _ = OffsetFreeTarget(PLANT, **tight, solver=solver).solve([8, 4]).state
    # At rest S + X / Y = Sf, so the answer is the reference projected onto that line.
    normal = np.array([1.25, 1])
    assert np.allclose([X, S], [8, 4] - normal * 2 / (normal @ normal), atol=1e-5)


@both_solvers
def test_the_productivity_optimum_has_a_closed_form(solver):
    point = EconomicTarget(PLANT, **SETTINGS, profit=lambda D, P: D * P, solver=solver).solve()
    assert point.state[1:] == pytest.approx([np.sqrt(1.2 * 22), 25], rel=1e-5)


@both_solvers
@pytest.mark.parametrize("economic", [False, True])
def test_the_dynamic_forms_equal_a_search_over_simulations(solver, economic):
    start, options = [6.0, 6.0, 20.0], SETTINGS | {"lookahead": 20, "solver": solver}

    def end(u):
        def rates(_, y):
            return [*PLANT.rates(y[:3], u), np.sum((y[:2] - [8, 4]) ** 2)]

        return solve_ivp(rates, (0, 20), [*start, 0], "DOP853", rtol=1e-9, atol=1e-9).y[:, -1]

    def cost(u):
        return u[0] * (0.1 * u[1] - end(u)[2]) if economic else end(u)[3]

    if economic:
        target = EconomicTarget(PLANT, **options, profit=lambda D, Sf, P: D * (P - 0.1 * Sf))
        point = target.solve(state=start)
    else:
        point = OffsetFreeTarget(PLANT, **options).solve([8, 4], state=start)
    best = minimize(cost, [0.16, 15], method="Nelder-Mead", options={"xatol": 1e-3}).x
    assert point.input == pytest.approx(best, rel=2e-3)
    assert point.state == pytest.approx(end(point.input)[:3], rel=5e-4)


@pytest.mark.parametrize("lookahead", [None, 30])
def test_a_state_bound_holds(lookahead):
    cap = {"state_bounds": (None, [np.inf, np.inf, 20]), "lookahead": lookahead}
    point = EconomicTarget(PLANT, **SETTINGS, **cap, profit=lambda D, P: D * P).solve()
    assert point.state[2] == pytest.approx(20)


def test_a_changed_price_is_not_answered_from_an_old_problem():
    price = {"feed": 0.0}

    def profit(D, Sf, P):
        return D * (P - price["feed"] * Sf)

    cheap = EconomicTarget(PLANT, **SETTINGS, profit=profit).solve()
    price["feed"] = 0.5
    assert EconomicTarget(PLANT, **SETTINGS, profit=profit).solve().input[1] < cheap.input[1] - 0.5


def test_a_model_with_no_steady_state_in_bounds_is_an_error():
    model = Model(lambda u: {"x": u}, states=["x"], inputs=["u"])
    with pytest.raises(InfeasibleError, match="no target"):
        OffsetFreeTarget(model, guess=OperatingPoint(0, 1), input_bounds=(1, 2)).solve(0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"profit": lambda price: price}, "'price', which is unknown"),
        ({"profit": 3}, "profit must be a function"),
        ({"guess": [7, 5, 25]}, "OperatingPoint"),
        ({"guess": OperatingPoint([7, 5], [0.1, 20])}, "guess.state"),
        ({"lookahead": 0}, "lookahead"),
        ({"state_bounds": (1, 0)}, "state_bounds is crossed"),
    ],
)
def test_bad_settings_are_refused(change, message):
    with pytest.raises(SettingsError, match=message):
        EconomicTarget(PLANT, **SETTINGS | {"profit": lambda P: P} | change)


def test_a_search_that_chases_the_error_of_the_integration_is_stopped():
    # With no bounds, a negative feed drives S to a pole of the growth rate.
    guess = OperatingPoint([7.29, 5.17, 24.9], [0.164, 23.4])
    model = fermenter(cell_yield=0.1)
    target = EconomicTarget(model, guess=guess, profit=lambda D, P: D * P, lookahead=1)
    with pytest.raises(SolverError, match="cannot be predicted accurately"):
        target.solve(state=[2.22024033, 0.40589288, 18.86777747])
