"""Other people's measurements, which are not part of the project; see docs/lab-files.md."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bioreactor_mpc import DataError
from bioreactor_mpc.identification import FitWarning, LabFile, fit_step_test, fit_titration

FOLDER = Path(os.environ.get("BIOREACTOR_MPC_LAB_DATA", ""))
pytestmark = [
    pytest.mark.skipif(
        not os.environ.get("BIOREACTOR_MPC_LAB_DATA"),
        reason="set BIOREACTOR_MPC_LAB_DATA to the folder of real lab files",
    ),
    pytest.mark.filterwarnings("error"),
]
HEATERS = FOLDER / "tclab_two_heater_steps.csv"
YEAST = FOLDER / "yeast_fedbatch_F5_online.csv"


def test_the_heater_log_reads_as_numpy_reads_it():
    table = LabFile(HEATERS).read("Heater 1 (%)", "temperature 1", time="TIME")
    np.testing.assert_array_equal(
        table, np.loadtxt(HEATERS, delimiter=",", skiprows=1)[:, [0, 1, 3]]
    )


@pytest.mark.parametrize(("heater", "gain"), [(1, 0.61), (2, 0.35)])
def test_each_heater_fits_although_the_other_moves(heater, gain):
    fit = fit_step_test(
        HEATERS, time="time", input=f"heater {heater}", output=f"temperature {heater}"
    )
    assert fit.rows == 599
    assert fit.sample_time == pytest.approx(1, abs=0.01)
    assert fit.gain == pytest.approx(gain, abs=0.02)  # our own value: the source gives none
    assert fit.fit_percent > 80


def test_the_fermenter_export_reads_as_pandas_reads_it_when_told_everything():
    told = pd.read_csv(YEAST, sep=";", decimal=",", encoding="latin-1", skiprows=[1, 2]).dropna()
    table = LabFile(YEAST).read("ph", "baset", "temp", time="PDatTime")
    assert len(table) == 311 and table.attrs["units"]["temp"] == "°C"
    np.testing.assert_allclose(table["PDatTime"], 3600 * told["Age"])
    np.testing.assert_allclose(table[["ph", "baset", "temp"]], told[["pH", "BASET", "TEMP"]])
    assert table["ph"].agg(["min", "max"]).round(2).tolist() == [5.08, 5.57]


@pytest.mark.parametrize(
    ("time", "step", "input", "output"),
    [
        ("PDatTime", 300, "BASET", "pH"),
        ("Age", 1 / 12, "BASET", "pH"),
        ("Age", 1 / 12, "STIRR", "pO2"),
    ],
)
def test_the_fermenters_control_loops_are_no_step_tests(time, step, input, output):
    with pytest.warns(FitWarning):
        fit = fit_step_test(YEAST, time=time, input=input, output=output)
    assert (fit.rows, fit.sample_time) == (311, pytest.approx(step))
    assert "closed loop" in fit.warnings[0]


@pytest.mark.parametrize("concentration", [0.04389, None])
def test_the_phosphoric_acid_titration(concentration):
    fit = fit_titration(
        FOLDER / "phosphoric_acid_titration.csv",
        volume="Volume.mL",
        pH="pH",
        sample_volume=25,
        titrant=-0.09948,
        pK=3,
        concentration=concentration,
    )
    assert len(fit.data) == 86 and fit.rms < 0.15
    assert fit.curve.buffer.pK == pytest.approx([1.84, 6.67, 11.51], abs=0.04)
    assert fit.curve.sample.Wb == pytest.approx(0.04389, rel=0.005)


@pytest.mark.parametrize(
    ("name", "column", "vessel"),
    [
        ("1H_OD_and_gDW.csv", "Biomass [gDW/L]", "REL02"),
        ("1C_measured_galactose_concentration.csv", "Galactose concentration [mM]", 2),
        ("M1_MS_dasgip_data.csv", "CER", "M1"),
    ],
)
def test_the_batch_cultures_read_one_vessel_at_a_time(name, column, vessel):
    path = FOLDER / "ecoli_galactose" / name
    told = pd.read_csv(path)
    table = LabFile(path, where={"Bioreactor": vessel}).read(column, time="Hours")
    np.testing.assert_allclose(
        table, told[told["Bioreactor"] == vessel][["Hours", column]].dropna()
    )
    if told["Bioreactor"].nunique() > 1:
        with pytest.raises(DataError, match="'Bioreactor' tells apart"):
            LabFile(path).read(column, time="Hours")
