import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from bioreactor_mpc import (
    DivergenceError,
    Estimate,
    InfeasibleError,
    Move,
    SettingsError,
    simulate,
    steps,
)
from bioreactor_mpc.controllers import OpenLoop
from bioreactor_mpc.models import Model

TANK = Model(
    lambda h, q, leak: {"h": q - leak},
    states=["h"],
    inputs=["q"],
    parameters={"leak": 0.0},
    units={"t": "min", "h": "m", "q": "m/min"},
)


@dataclass
class Custom:
    """A controller or an estimator from a plain function."""

    law: object
    sample_time: float = 0.5

    def start(self):
        return self.law


def run(controller=None, estimator=None, **options):
    settings = {"duration": 3, "initial_state": 0, "initial_input": 0} | options
    return simulate(TANK, controller or OpenLoop(1, sample_time=0.5), estimator, **settings)


def test_a_row_holds_the_state_at_its_time_and_what_is_held_from_then_on():
    result = run(
        OpenLoop(steps({0: 0, 1: 2}), sample_time=0.5), disturbances={"leak": steps({0: 0, 2: 1})}
    )
    assert result.t.tolist() == [0, 0.5, 1, 1.5, 2, 2.5]
    assert result["q"].tolist() == [0, 0, 2, 2, 2, 2]
    assert result["leak"].tolist() == [0, 0, 0, 0, 1, 1]
    assert result["h"] == pytest.approx([0, 0, 0, 1, 2, 2.5])


def test_error_measures_against_sums_by_hand():
    result = run(reference=1)  # the errors are 1, 0.5, 0, -0.5, -1, -1.5
    assert (result.iae(), result.ise()) == pytest.approx((2.25, 2.375))
    assert result.rms() == pytest.approx(np.sqrt(4.75 / 6))
    assert result.violation("h", (0.5, 2)) == pytest.approx([0.5, 0, 0, 0, 0, 0.5], abs=1e-8)
    assert result.between(1, 2).t.tolist() == [1, 1.5]


def test_noise_is_seeded_and_reaches_the_controller_but_not_the_true_signal():
    seen = []
    spy = Custom(lambda o: seen.append(o.measurement[0]) or Move(0))
    result = run(spy, noise=0.3, seed=4, duration=500)
    assert not result["h"].any()
    assert result["h_measured"].tolist() == seen
    assert np.std(seen) == pytest.approx(0.3, rel=0.1)
    assert (run(spy, noise=0.3, seed=4, duration=500)["h_measured"] == seen[:1000]).all()
    assert run(spy, noise=0.3, seed=5)["h_measured"][0] != seen[0]


def test_batches_restart_the_plant_and_keep_the_controller():
    result = run(Custom(lambda o: Move(o.batch)), batches=3, noise=0.1)
    assert result["batch"].tolist() == [1] * 6 + [2] * 6 + [3] * 6
    assert result.batch(-1)["h"] == pytest.approx(3 * result.batch(1).t)
    assert result.batch(1)["h_measured"][0] != result.batch(2)["h_measured"][0]
    with pytest.raises(SettingsError, match="3 batches"):
        result.batch(4)


def test_estimates_reach_the_controller_and_the_record():
    estimator = Custom(lambda o: Estimate(state=o.measurement + 1, signals={"h_hat": 5.0}))
    controller = Custom(lambda o: Move(o.estimate.state, status="optimal", fallback="hold"))
    result = run(controller, estimator)
    assert result["q"] == pytest.approx(result["h"] + 1)
    assert (result["h_hat"][0], result.units["h_hat"]) == (5, "m")
    assert (set(result.status), set(result.fallback)) == ({"optimal"}, {"hold"})
    assert np.isfinite(result.solve_time).all()


def test_a_failure_names_the_step_and_carries_the_run_so_far():
    def law(seen):
        if seen.step == 4:
            raise InfeasibleError("no input will do.", "Relax.")
        return Move(1)

    with pytest.raises(InfeasibleError) as caught:
        run(Custom(law))
    error = pickle.loads(pickle.dumps(caught.value))
    assert str(error) == "step 4 (t = 2 min): no input will do.\nRelax."
    assert error.run["h"] == pytest.approx([0, 0.5, 1, 1.5])


def test_nan_never_passes_as_an_input():
    with pytest.raises(DivergenceError, match=r"step 0 .*input") as caught:
        run(Custom(lambda o: Move(np.nan)))
    assert len(caught.value.run) == 0


def test_csv_round_trips_and_a_failed_write_leaves_nothing(tmp_path):
    result = run(reference=1 / 3)
    result.to_csv(tmp_path / "run.csv")
    table = pd.read_csv(tmp_path / "run.csv")
    assert list(table) == ["t", "q", "h", "reference", "status", "fallback", "solve_time"]
    assert table["h"].to_numpy() == pytest.approx(result["h"], rel=1e-15)
    assert result.to_pandas().attrs["units"]["reference"] == "m"
    (tmp_path / "folder").mkdir()
    with pytest.raises(OSError, match="folder"):
        result.to_csv(tmp_path / "folder")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["folder", "run.csv"]


def test_plot_labels_its_axes_with_units():
    assert [ax.get_ylabel() for ax in run().plot().axes] == ["h (m)", "q (m/min)"]


def test_steps_are_not_missed_through_rounding():
    assert steps({0: 0, 0.9: 1})(3 * 0.3) == 1
    with pytest.raises(SettingsError, match="time 0"):
        steps({5: 1})


@pytest.mark.parametrize(
    "change",
    [
        {"duration": 0},
        {"duration": 1.2},
        {"duration": 1e12},
        {"initial_state": [1, 2]},
        {"initial_input": np.nan},
        {"reference": lambda t: np.nan},
        {"disturbances": {"rain": 1}},
        {"noise": -1},
        {"seed": 1.5},
        {"batches": 0},
        {"controller": OpenLoop([1, 2], sample_time=0.5)},
        {"controller": "PI"},
        {"estimator": Custom(None, sample_time=1)},
    ],
)
def test_bad_settings_name_the_field(change):
    with pytest.raises(SettingsError, match=next(iter(change))):
        run(**change)


def test_a_step_in_the_reference_is_drawn_upright():
    line = run(reference=steps({0: 0, 1: 1})).plot().axes[0].lines[-1]
    assert line.get_xydata()[1:4].tolist() == [[0.5, 0], [1, 0], [1, 1]]
