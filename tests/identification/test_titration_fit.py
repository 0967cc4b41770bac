"""Fits of simulated titrations, whose truth is the textbook formula for the volume at a pH."""

import numpy as np
import pandas as pd
import pytest

from bioreactor_mpc import DataError, SettingsError
from bioreactor_mpc.identification import FitWarning, fit_titration

pytestmark = pytest.mark.filterwarnings("error")


def titration(pK, total, *, base=0.1, sodium=0.0, most=30.0, noise=0.0, burette=0.0, seed=0):
    """25 mL of sample, with `base` mol/L of NaOH, or of HCl if that is negative."""
    pH = np.linspace(1.05, 12.95, 200_000)
    forms = 10.0 ** np.cumsum([0 * pH, *(pH - k for k in pK)], axis=0)
    charge = np.arange(len(forms)) @ forms / forms.sum(axis=0)
    water = 10.0**-pH - 10.0 ** (pH - 14)
    volume = 25 * (total * charge - sodium - water) / (base + water)
    order = slice(None, None, 1 if base > 0 else -1)
    added, random = np.linspace(0, most, 61), np.random.default_rng(seed)
    true = np.interp(added + burette * random.standard_normal(61), volume[order], pH[order])
    return pd.DataFrame({"V": added, "pH": true + noise * random.standard_normal(61)})


def fit(data, **options):
    settings = {"volume": "v", "pH": "ph", "sample_volume": 25, "titrant": -0.1, "pK": 1}
    return fit_titration(data, **settings | options)


@pytest.mark.parametrize(
    ("pK", "total", "made", "options"),
    [
        ([4.76], 0.08, {}, {}),
        ([2.15, 7.2, 12.35], 0.04, {}, {}),
        ([3.13, 4.76, 6.4], 0.03, {}, {}),
        ([6.35, 10.25], 0.05, {"base": -0.1, "sodium": 0.1}, {"titrant": 0.1, "strong_acid": None}),
        ([7.2], 0.02, {"sodium": -0.03}, {"strong_acid": None}),
    ],
)
def test_exact_data_give_the_exact_buffer(pK, total, made, options):
    data = titration(pK, total, **made)
    found = fit(data, pK=len(pK), **options)
    assert found.curve.buffer.pK == pytest.approx(pK, abs=1e-3)
    assert found.parameters["concentration"].value == pytest.approx(total, rel=1e-3)
    assert found.curve.sample.Wa == pytest.approx(-made.get("sodium", 0), abs=1e-5)
    assert found.curve.inverse(data["pH"][20]) == pytest.approx(10, abs=1e-3)
    assert found.rms < 1e-4


def test_intervals_cover_the_truth_with_errors_in_pH_and_in_volume():
    truth, hits = {"concentration": 0.04, "pK1": 4.2, "pK2": 7.2}, 0
    for seed in range(20):
        found = fit(titration([4.2, 7.2], 0.04, noise=0.02, burette=0.02, seed=seed), pK=2)
        hits += sum(i.lower < truth[name] < i.upper for name, i in found.parameters.items())
        assert np.ptp(found.parameters["pK2"]) < 0.2
    assert hits >= 0.87 * 60


def test_a_known_concentration_is_kept_and_the_plot_shows_the_residuals():
    data = titration([4.76], 0.08, noise=0.02)
    found = fit(data, concentration=0.08, pK=[9.0])
    assert [*found.parameters] == ["pK1"] and found.curve.sample.Wb == 0.08
    drawn = found.plot().axes[1].lines[-1].get_ydata()
    np.testing.assert_allclose(drawn, data["pH"] - found.curve(data["V"]), atol=1e-9)
    assert "pK1" in str(found)


@pytest.mark.parametrize(
    ("reason", "data", "count"),
    [
        ("misses the data", titration([3.0, 8.0], 0.04, noise=0.02), 1),
        ("pK2", titration([4.76], 0.08, most=15, noise=0.02), 2),
    ],
)
def test_a_wrong_number_of_pK_values_is_noticed(reason, data, count):
    with pytest.warns(FitWarning):
        found = fit(data, pK=count)
    assert reason in " ".join(found.warnings)


def test_a_titration_that_hardly_leaves_its_noise():
    with pytest.warns(FitWarning):
        noisy = fit(titration([4.76], 0.08, noise=0.15)[16:28], concentration=0.08)
        short = fit(titration([4.76], 0.08, noise=0.15)[14:34], strong_acid=None)
    assert "explains little" in noisy.warnings[0]
    assert "strong acid is hardly determined" in short.warnings[-1]


def test_titrations_of_several_samples_are_refused_but_repeats_are_not():
    first, again, other = (
        titration([pK], 0.08, noise=0.02, seed=seed) for seed, pK in enumerate((4.76, 4.76, 5.2))
    )
    with pytest.raises(DataError, match="'sample' tells apart: 'a', 'b'"):
        fit(pd.concat([first.assign(sample="a"), other.assign(sample="b")]))
    found = fit(pd.concat([first.assign(flask=1), again.assign(flask=2)]))
    assert found.curve.buffer.pK == pytest.approx([4.76], abs=0.02)


def test_bad_data_and_settings():
    data = titration([4.76], 0.08)
    for error, message, table, options in (
        (DataError, "too few points", data[:4], {}),
        (DataError, "is an acid", data, {"titrant": 0.1}),
        (DataError, "right columns", data, {"volume": "pH", "pH": "V"}),
        (DataError, "never moved", data.assign(pH=7.0), {}),
        (DataError, "row 0: the volume is negative", data.assign(V=data["V"] - 1), {}),
        (SettingsError, "sample_volume", data, {"sample_volume": 0}),
        (SettingsError, "pK", data, {"pK": 4.76}),
        (SettingsError, "pure water", data, {"titrant": 0}),
        (SettingsError, "data must be", [1, 2], {}),
    ):
        with pytest.raises(error, match=message):
            fit(table, **options)
