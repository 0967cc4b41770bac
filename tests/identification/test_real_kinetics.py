"""Snorre Sulheim's cultures of E. coli, which are not part of the project; see docs/fitting.md."""

import os
import re
from pathlib import Path

import pytest

pytestmark = [
    pytest.mark.skipif(
        not os.environ.get("BIOREACTOR_MPC_LAB_DATA"),
        reason="set BIOREACTOR_MPC_LAB_DATA to the folder of real lab files",
    ),
    pytest.mark.filterwarnings("ignore::bioreactor_mpc.identification.FitWarning"),
]
GALACTOSE = 0.18016  # g/mmol


@pytest.fixture(scope="module")
def example():
    """What the lines in the docs define."""
    page = (Path(__file__).parents[2] / "docs" / "fitting.md").read_text(encoding="utf-8")
    exec(re.search(r"## Real measurements.*?```python\n(.*?)```", page, re.S)[1], names := {})
    return names


def test_the_first_vessel_gives_the_kinetics_of_a_separate_fit(example):
    for name, separate in {"growth_max": 0.275, "K_S": 0.29, "Y": 0.258}.items():
        _, lower, upper = example["fit"].parameters[name]
        assert lower < separate < upper < 3 * separate
    assert example["fit"].converged and not example["fit"].on_bounds


def test_the_second_vessel_is_predicted_as_well_as_by_a_separate_fit(example):
    rms = example["prediction"].rms
    assert rms["X"] < 1.1 * 0.107 and GALACTOSE * rms["galactose"] < 1.1 * 0.202


def test_the_third_vessel_is_predicted_better_from_its_own_start_than_from_the_firsts(example):
    fit, third = example["fit"], example["samples"](3)
    own, borrowed = fit.score(third, until=6), fit.score(third, initial_state=fit.initial_states[0])
    assert all(own[name] < borrowed[name] for name in ("X", "galactose"))
