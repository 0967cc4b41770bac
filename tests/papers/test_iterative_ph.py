import itertools
import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from bioreactor_mpc import SettingsError
from bioreactor_mpc.cli import main
from bioreactor_mpc.models import Model
from bioreactor_mpc.papers.iterative_ph import IterativePH, batch_errors
from bioreactor_mpc.papers.iterative_ph._trials import Trials, count_swings


@pytest.fixture(scope="module")
def study():
    # The chapter judges all 20 seeds; three are enough to notice a change.
    return IterativePH(seeds=3)


def balances(Wa, Wb, u, q1):
    """Eqs. 1 and 2 at a constant 1.25 L, with the assumed feeds."""
    return {
        "Wa": (q1 * (0.01 - Wa) + 0.002 * (-0.03 - Wa) + u * (-0.01 - Wa)) / 1.25,
        "Wb": (-q1 * Wb + 0.002 * (0.02 - Wb) - u * Wb) / 1.25,
    }


def test_a_batch_replays_on_the_papers_differential_equations(study):
    batch = study.run("INMPC").batch(4)
    state, path = study.initial_state()[:2], []
    for t, u in zip(batch.t, batch["u"], strict=True):
        path.append(state)
        flows = u, 0.011 if t >= 225 else 0.010
        state = solve_ivp(
            lambda _, x, *q: [*balances(*x, *q).values()], (0, 1), state, args=flows, rtol=1e-10
        ).y[:, -1]
    (Wa, Wb), x = np.transpose(path), 10 ** batch["pH"]
    shares = np.cumprod(10.0 ** -np.array([[2.15], [7.20], [12.35]]) * x, axis=0)
    charge = [1, 2, 3] @ shares / (1 + shares.sum(axis=0))
    assert np.abs(Wb * charge + Wa + 1e-14 * x - 1 / x).max() < 1e-10


def test_the_controllers_linearisation_equals_automatic_derivatives(study):
    model = Model(balances, states=["Wa", "Wb"], inputs=["u"], parameters={"q1": 0.01})
    batch, pH = study.run("INMPC").batch(2).between(180, 181), study.plant().buffer.pH
    state = np.array([batch[name][0] for name in ("Wa4", "Wb4", "h")])
    A, B, C = study.controller("INMPC").linearisation(state[None], batch["u"], batch["pH"])
    exact_A, exact_B, _, _ = model.linearise(state[:2], batch["u"])
    np.testing.assert_allclose(A[0, :2, :2], np.eye(2) + exact_A)
    np.testing.assert_allclose(B[0, :2], exact_B[:, 0])
    slopes = [(pH(*state[:2] + d) - pH(*state[:2] - d)) / 2e-9 for d in 1e-9 * np.eye(2)]
    np.testing.assert_allclose(C[0], [*slopes, 0], rtol=1e-6)


@pytest.mark.parametrize("acid_step", [0.1, 0.2])
def test_inmpc_reaches_the_papers_accuracy_and_keeps_it(study, acid_step):
    trials = study.variant(acid_step=acid_step).trials("INMPC")
    assert trials.errors[:, 0].min() > 1
    assert trials.errors[:, 4:].max() < 0.05


def test_inmpc_rejects_a_step_within_the_batch_in_which_it_first_comes(study):
    class Late:
        def __init__(self, plant):
            self.plant, self.samples = plant, 0

        def __getattr__(self, name):
            return getattr(self.plant, name)

        def advance(self, state, input, parameters, duration):
            self.samples += 1
            flows = parameters if self.samples > 4 * 399 else np.array([0.010, 0.002])
            return self.plant.advance(state, input, flows, duration)

    short = study.variant(batches=5)
    ends = {
        name: short.simulate(name, plant=Late(study.plant())).batch(5).between(350).rms()
        for name in ("INMPC", "tuned ILC")
    }
    assert ends["INMPC"] < ends["tuned ILC"] / 2


def test_the_estimate_never_learns_of_the_acid_step(study):
    batch = study.run("INMPC").batch(-1)
    gap = batch["Wa4"] - batch["Wa4_hat"]
    assert np.abs(gap[:226]).max() == 0
    assert gap[-1] > 4e-4


def test_verdicts_are_the_recorded_ones(study):
    assert study._surprises(study.claims()) == []


def test_our_values_where_we_differ(study):
    dynamics = study.claims("I2")[0]
    assert dynamics.computed["1 − a"] == pytest.approx(0.024 / 1.25)
    assert dynamics.published["1 − a"] == pytest.approx(-8e-5 / 1.25)
    assert dynamics.computed["B agrees"]
    ilc = study.trials("ILC").median
    assert (ilc.argmin() + 1, ilc[-1]) == (7, pytest.approx(0.165, abs=0.015))
    assert study.trials("BMPC").median[-1] == pytest.approx(0.024, abs=0.005)
    step, noise = study.hard_cases.values()
    names = ("INMPC", "filtered INMPC")
    ends = [case.trials(name).median[-1] for case in (step, noise) for name in names]
    assert ends == pytest.approx([0.073, 0.47, 0.36, 0.19], rel=0.2)


def test_the_verdicts_can_go_either_way(study):
    assert study.variant(seeds=1, buffer_strength=0.01).claims("I6")[0].verdict != "differs"
    assert study.variant(seeds=1, inmpc_weights=(1e8, 0)).claims("I8")[0].verdict == "differs"
    assert study.variant(seeds=1, inmpc_weights=(1e7, 0)).claims("I7")[0].verdict == "differs"


def score(study, name, **changes):
    errors = batch_errors(study.simulate(study.controller(name, **changes), seed=100))
    return np.exp(np.log(errors[1:]).mean())


@pytest.mark.parametrize("name", ["INMPC", "BMPC", "transformed BMPC"])
def test_the_weights_follow_the_chapters_tuning_rule(study, name):
    grid = itertools.product([1e3, 3e3, 1e4, 3e4, 1e5], [0, 1e5, 1e6])
    scores = {(c, m): score(study, name, change_weight=c, move_weight=m) for c, m in grid}
    good = [weights for weights, value in scores.items() if value <= 1.1 * min(scores.values())]
    chosen = study.controller(name)
    assert (chosen.change_weight, chosen.move_weight) == max(good, key=lambda w: (w[0], -scores[w]))


def test_trials_are_the_seeded_runs_and_the_controllers_pickle(study):
    for name in ("filtered INMPC", "transformed BMPC"):
        copy = pickle.loads(pickle.dumps(study.controller(name)))
        short = study.variant(batches=2)
        expected = batch_errors(short.simulate(copy, seed=2))
        np.testing.assert_allclose(short.trials(name).errors[2], expected)


def test_the_measures_behind_the_verdicts():
    errors = np.array([[1, 0.01, 0.04], [1, 0.04, 0.09], [1, 0.9, 1.1], [1, 0.5, 0.6]])
    trials = Trials(errors, np.zeros(4))
    assert trials.unstable == 2
    assert trials.arrival.tolist() == [2, 2, np.inf, np.inf]
    assert count_swings(np.array([0.2, 0.05, -0.05, 0.3, -0.2, -0.3, 0.11])) == 2


def test_another_plant_leaves_the_controllers_model_alone(study):
    short = study.variant(batches=2, acid_step=0)
    run = short.simulate("INMPC", plant=replace(study.plant(), buffer_flow=0.003)).batch(1)
    np.testing.assert_array_equal(run["Wb4_hat"], short.run("INMPC").batch(1)["Wb4"])
    assert run["Wb4"][-1] > 1.3 * run["Wb4_hat"][-1]


def test_reproduce_writes_its_files(tmp_path):
    settings = ["--set", "acid_step=0.2", "--set", "seeds=1", "--set", "batches=3"]
    assert main(["reproduce", "iterative-ph", "--out", str(tmp_path), *settings]) == 0
    folder = tmp_path / "iterative-ph"
    claims = json.loads((folder / "claims.json").read_text("utf-8"))
    assert [claim["id"] for claim in claims] == [f"I{n}" for n in range(1, 11)]
    assert len(list(folder.glob("fig0[1-7].png"))) == 7
    for name in ("inmpc", "ilc", "bmpc"):
        table = pd.read_csv(folder / f"{name}.csv")
        assert {"batch", "t", "u", "pH", "reference"} <= set(table)
        assert table["q1"][[224, 225, 1199]].tolist() == pytest.approx([0.010, 0.012, 0.012])


@pytest.mark.parametrize(
    "change",
    [
        {"acid_step": -1.5},
        {"noise_variance": -1},
        {"ramp": (200, 100)},
        {"test_flows": (0.01, 0.01)},
        {"first_flow": 0.05},
        {"median_drop": 5},
        {"batches": 1},
        {"bmpc_weights": (0, 1)},
        {"initial_pH": 13},
        {"levels": (7, 13)},
        {"duration": 400.5},
    ],
    ids=str,
)
def test_bad_scenarios_are_named(change):
    with pytest.raises(SettingsError, match=next(iter(change))):
        IterativePH(**change)


def test_bounds_are_kept_when_noise_makes_the_models_gain_jump_from_sample_to_sample(study):
    run = study.variant(noise_variance=100, batches=3).run("INMPC")
    assert "optimal" in run.status
    assert not run.violation("u", (0, 0.03)).any()
