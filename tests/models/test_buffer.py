import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from bioreactor_mpc import SettingsError
from bioreactor_mpc.models import Buffer, Solution, TitrationCurve

constants = st.lists(st.floats(0.5, 13.5), max_size=6).map(sorted)
levels = st.floats(0, 14)
totals = st.one_of(st.just(0.0), st.floats(1e-7, 1.0))


def balance(pH, Wa, Wb, pK):
    """The charge balance from each species' concentration."""
    shares = 10.0 ** np.cumsum([0, *(pH - k for k in pK)])
    charge = shares @ np.arange(len(shares)) / shares.sum()
    return Wa + Wb * charge + 10 ** (pH - 14) - 10**-pH


@given(constants, levels, totals)
def test_the_root_balances_the_charges(pK, pH, Wb):
    Wa = float(-balance(pH, 0, Wb, pK))
    for found in (Buffer(pK).pH(Wa, Wb), Buffer(pK).pH([Wa], [Wb])[0]):
        assert found == pytest.approx(pH, abs=1e-7)
        assert abs(balance(found, Wa, Wb, pK)) <= 1e-12 * (abs(Wa) + Wb + 1e-7)
    assert Buffer(pK).Wa(pH, Wb) == pytest.approx(Wa, rel=1e-9, abs=1e-14)


@given(constants, totals)
def test_more_acid_always_lowers_the_pH(pK, Wb):
    buffer = Buffer(pK)
    Wa = np.linspace(buffer.Wa(14, Wb), buffer.Wa(0, Wb), 500)
    assert (np.diff(buffer.pH(Wa, Wb)) < 0).all()


def test_many_states_agree_with_brentq_and_keep_their_shape():
    random, pK = np.random.default_rng(0), (2.15, 7.20, 12.35)
    Wa, Wb = random.uniform(-0.08, 0.02, (100, 200)), random.uniform(0, 0.03, 200)
    found = Buffer(pK).pH(Wa, Wb)
    assert found.shape == (100, 200)
    for i in range(100):
        expected = brentq(balance, 0, 14, args=(Wa[i, 2 * i], Wb[2 * i], pK), xtol=1e-13)
        assert found[i, 2 * i] == pytest.approx(expected, abs=1e-9)


def test_gradient_matches_differences():
    buffer, Wa, Wb, step = Buffer([6.35, 10.25]), -4.5e-4, 5.5e-4, 1e-9
    expected = [
        (buffer.pH(Wa + a, Wb + b) - buffer.pH(Wa - a, Wb - b)) / (2 * step)
        for a, b in ((step, 0), (0, step))
    ]
    assert buffer.gradient(Wa, Wb) == pytest.approx(expected, rel=1e-6)


@given(constants, st.floats(1e-4, 0.1), st.floats(0, 200), st.booleans())
def test_a_titration_curve_and_its_inverse_round_trip(pK, Wb, added, with_acid):
    acid, base = Solution(Wa=0.01, Wb=Wb), Solution(Wa=-1.0, Wb=1e-3)
    sample, titrant = (base, acid) if with_acid else (acid, base)
    curve = TitrationCurve(Buffer(pK), sample=sample, amount=25, titrant=titrant)
    assert curve.reach[0] - 1e-12 <= curve(added) <= curve.reach[1] + 1e-12
    assert curve.inverse(curve(added)) == pytest.approx(added, rel=1e-7, abs=1e-7)
    assert curve.inverse(curve([added]))[0] == pytest.approx(added, rel=1e-7, abs=1e-7)


CURVE = TitrationCurve(Buffer([]), sample=Solution(Wa=1e-3), amount=1, titrant=Solution(Wa=-1e-3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Buffer([6.35]).pH(1e-3, -1e-3), "Wb"),
        (lambda: Buffer([6.35]).pH([1e-3], [-1e-3]), "Wb"),
        (lambda: Buffer([6.35]).pH(float("nan"), 0.0), "Wa"),
        (lambda: Buffer([6.35]).pH(1e6, 0.0), "mol/L"),
        (lambda: Buffer([6.35]).pH([0, -1e6], 0.0), "mol/L"),
        (lambda: Buffer([6.35]).pH([0, 0], [0, 0, 0]), "shapes"),
        (lambda: Buffer([float("nan")]), "pK"),
        (lambda: Solution(Wa=0, Wb=-1), "Wb"),
        (lambda: CURVE(-1.0), "added"),
        (lambda: CURVE.inverse(11.5), "pH 11.5 cannot be reached"),
        (lambda: CURVE.inverse([7, 2]), "pH 2 cannot be reached"),
    ],
)
def test_bad_values_are_refused_by_name(call, message):
    with pytest.raises(SettingsError, match=message):
        call()
