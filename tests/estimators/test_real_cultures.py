"""The soft-sensor chapter's own lines, on other people's measurements; see docs/estimation.md."""

import os
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from book._tools import sources

FOLDER = Path(os.environ.get("BIOREACTOR_MPC_LAB_DATA", "")) / "ecoli_galactose"
pytestmark = pytest.mark.skipif(
    not os.environ.get("BIOREACTOR_MPC_LAB_DATA"),
    reason="set BIOREACTOR_MPC_LAB_DATA to the folder of real lab files",
)
NOISE = {"X": 0.02, "S": 0.2, "CER": 0.2}


@pytest.fixture(scope="module")
def chapter():
    """The names that the chapter defines for its real files, and what they give."""
    names = {}
    wanted = r"^(import warnings|def culture|def soft_sensor|def on_real_files)\b"
    with warnings.catch_warnings():
        for cell in sources.code_cells(sources.read(sources.ROOT / "book" / "soft-sensor.ipynb")):
            if re.search(wanted, cell.source, re.M):
                exec(cell.source, names)
        return names["soft_sensor"], *names["on_real_files"](FOLDER)


def tables(vessel):
    """A vessel's biomass, sugar and off-gas, read without the package."""

    def read(file, column, name, label):
        table = pd.read_csv(FOLDER / file).query("Bioreactor == @label")
        return pd.DataFrame({"t": table["Hours"], name: table[column]})

    analyser = {1: "M1", 2: "M3"}[vessel]
    X = read("1H_OD_and_gDW.csv", "Biomass [gDW/L]", "X", f"REL0{vessel}")
    S = read("1C_measured_galactose_concentration.csv", "Galactose concentration [mM]", "S", vessel)
    gas = read(f"{analyser}_MS_dasgip_data.csv", "CER", "CER", analyser)
    return X, S.assign(S=S["S"] * 0.18016), gas.assign(CER=gas["CER"] - gas["CER"].iloc[0], F=0)


def judged(run, X):
    """The RMS miss of the samples after 6 h, and how many lie within two standard deviations."""
    left_out = X[X["t"] > 6]
    estimate, spread = (np.interp(left_out["t"], run.t, run[name]) for name in ("X_hat", "X_sd"))
    misses = np.abs(estimate - left_out["X"])
    rms, inside = np.sqrt(np.mean(misses**2)), (misses < 2 * spread).sum()
    print(f"\n{rms:.3f} g/L RMS; {inside} of {len(left_out)} within the band")
    return rms, inside


def follow(chapter, vessel, *, off_gas=True, noise=NOISE, until=6, inoculum=1):
    soft_sensor, fit, *_ = chapter
    X, S, gas = tables(vessel)
    sensor = soft_sensor(fit.model, [inoculum * X["X"].iloc[0], S["S"].iloc[0], 1], noise)
    gas = gas if off_gas else gas.assign(CER=gas["CER"].iloc[:1])  # only its zero
    return judged(sensor.replay(X[X["t"] <= until], S[S["t"] <= until], gas), X)


def test_the_chapters_lines_follow_a_vessel_that_the_fit_has_not_seen(chapter):
    *_, run, X = chapter
    assert run.t[np.isfinite(run["X_measured"]) | np.isfinite(run["S_measured"])].max() == 6
    assert min(run["X_hat"].min(), run["S_hat"].min()) >= 0
    rms, inside = judged(run, X)
    assert (rms, inside) == pytest.approx(follow(chapter, 2))
    assert rms == pytest.approx(0.07, abs=0.01) and inside >= 10  # as the chapter says


def test_the_chapters_other_figures(chapter):
    assert follow(chapter, 1)[0] == pytest.approx(0.15, abs=0.02)
    assert follow(chapter, 2, off_gas=False)[0] == pytest.approx(0.05, abs=0.01)


def test_without_samples_the_off_gas_makes_up_for_much_of_a_wrong_inoculum(chapter):
    cases = [{"vessel": v, "inoculum": share, "until": -1} for v in (1, 2) for share in (0.5, 2)]
    with_gas, without = (
        np.mean([follow(chapter, **case, off_gas=used)[0] for case in cases])
        for used in (True, False)
    )
    assert with_gas < without


@pytest.mark.parametrize("vessel", [1, 2])
def test_trusting_each_off_gas_reading_makes_the_band_too_narrow(chapter, vessel):
    _, trusting = follow(chapter, vessel, noise=NOISE | {"CER": 0.005})
    assert trusting < 6 < follow(chapter, vessel)[1]
