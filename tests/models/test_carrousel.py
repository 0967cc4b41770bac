import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from bioreactor_mpc import SettingsError, SolverError
from bioreactor_mpc.models import carrousel, carrousel_steady_state, fermenter

PLANT = carrousel()
FEED, WASTE, TANK = 18446 / 24, 16.0, 600.0
NITROGEN = np.array([0, 1, 1, 0.08, 0.08])  # in a gram of S, NH, NO, XH and XA


def tanks(state):
    return np.reshape(state, (10, 5))


def nitrogen_flows(state, feed=FEED):
    """Grams an hour in the feed, and out as dissolved nitrogen, as sludge and as gas."""
    S, NH, NO, XH, XA = tanks(state).T
    anoxic_growth = 0.8 * 4 / 24 * (S / (10 + S) * NO / (0.5 + NO) * XH)[:3].sum()
    underflow = (XH[-1] + XA[-1]) * (feed + FEED) / (FEED + WASTE)
    return (
        feed * 31.56,
        feed * (NH[-1] + NO[-1]),
        WASTE * 0.08 * underflow,
        TANK * anoxic_growth * 0.33 / (2.86 * 0.67),
    )


@settings(max_examples=50, deadline=None)
@given(st.integers(0, 2**32 - 1), st.floats(0, 60))
def test_nitrogen_is_conserved_at_any_state(seed, reflux):
    state = np.random.default_rng(seed).random(50) * np.tile([100, 30, 20, 4000, 200], 10)
    fed, *leaving = nitrogen_flows(state)
    stored = TANK * (tanks(PLANT.rates(state, reflux)) @ NITROGEN).sum()
    assert stored == pytest.approx(fed - sum(leaving), abs=1e-8 * fed)


@pytest.mark.parametrize("reflux", [0, 10, 60])
def test_the_steady_state_is_stable_treats_the_water_and_closes_the_balance(reflux):
    state = carrousel_steady_state(PLANT, reflux)
    fed, dissolved, sludge, gas = nitrogen_flows(state)
    assert dissolved + sludge + gas == pytest.approx(fed, rel=1e-8)
    assert gas > 0.3 * fed
    assert state.min() > 0
    assert tanks(state)[-1, :2].max() < 1
    assert np.linalg.eigvals(PLANT.linearise(state, reflux)[0]).real.max() < 0


def test_a_storm_keeps_the_nitrogen_and_agrees_with_another_integrator():
    start, storm = carrousel_steady_state(PLANT, 10), carrousel(feed_flow=2 * FEED)

    def rates(_, joint):
        fed, *leaving = nitrogen_flows(joint[:-1], 2 * FEED)
        return [*storm.rates(joint[:-1], 5), fed - sum(leaving)]

    other = solve_ivp(rates, (0, 6), [*start, 0], method="LSODA", rtol=1e-10, atol=1e-10).y[:, -1]
    end = storm.advance(start, np.array([5.0]), np.array([*storm.parameters.values()]), 6.0)
    np.testing.assert_allclose(end, other[:-1], rtol=1e-5, atol=1e-6)
    assert TANK * (tanks(end - start) @ NITROGEN).sum() == pytest.approx(other[-1], rel=1e-5)


def test_endless_reflux_gives_one_stirred_tank_with_its_closed_form():
    sludge_age = 6000 / (WASTE * 2 * FEED / (FEED + WASTE))
    saturation = (1 / sludge_age + 0.05 / 24) / (0.7 * 0.5 / 24)
    ammonium = tanks(carrousel_steady_state(PLANT, 1e5))[:, 1]
    np.testing.assert_allclose(ammonium, saturation / (1 - saturation), rtol=1e-3)


def test_without_anoxic_tanks_no_nitrogen_leaves_as_gas():
    fed, dissolved, sludge, _ = nitrogen_flows(carrousel_steady_state(carrousel(anoxic_tanks=0), 5))
    assert dissolved + sludge == pytest.approx(fed, rel=1e-8)


def test_heavy_wasting_washes_the_nitrifiers_out():
    state = tanks(carrousel_steady_state(carrousel(waste_flow=100), 10))
    assert np.abs(state[:, 4]).max() < 1e-6
    assert state[-1, 1] > 15


def test_a_feed_without_nitrogen_is_outside_the_model():
    with pytest.raises(SolverError, match="feed_ammonium"):
        carrousel_steady_state(carrousel(feed_ammonium=2.0), 10)


def test_pickles_and_takes_other_kinetics():
    cold = pickle.loads(pickle.dumps(PLANT.with_parameters(nitrifier_growth=0.4 / 24)))
    assert carrousel_steady_state(cold, 10)[-4] > 1.5 * carrousel_steady_state(PLANT, 10)[-4]


@pytest.mark.parametrize(
    "bad",
    [
        {"feed_flow": -1},
        {"feed_substrate": np.nan},
        {"feed_ammonium": -1},
        {"volume": 0},
        {"return_flow": -1},
        {"waste_flow": 1000},
        {"anoxic_tanks": 10},
        {"anoxic_tanks": 2.5},
    ],
)
def test_bad_settings_are_refused_by_name(bad):
    with pytest.raises(SettingsError, match=next(iter(bad))):
        carrousel(**bad)


def test_the_steady_state_refuses_other_plants_and_negative_reflux():
    with pytest.raises(SettingsError, match="plant"):
        carrousel_steady_state(fermenter(), 1)
    with pytest.raises(SettingsError, match="reflux"):
        carrousel_steady_state(PLANT, -1)
