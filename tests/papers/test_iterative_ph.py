import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy.integrate import solve_ivp

from bioreactor_mpc import SettingsError
from bioreactor_mpc.cli import main
from bioreactor_mpc.models import Model
from bioreactor_mpc.papers.iterative_ph import IterativePH, _jacobians, batch_errors
from bioreactor_mpc.papers.iterative_ph._plant import Linearisation
from bioreactor_mpc.papers.iterative_ph._trials import Trials, count_swings
from bioreactor_mpc.papers.iterative_ph._tuning import GAINS, WEIGHTS, search

FIRST_EDITION = (
    "acid_flow=0.01 levels=7,8.3 inmpc_weights=1e4,1e6 bmpc_weights=3e4,1e5 "
    "transformed_weights=1e4,1e5 ewma_start=1 tuned_ilc_gain=0.00125 tuned_ilc_delay=18 seeds=20"
)


@pytest.fixture(scope="module")
def study():
    # The chapter judges five seeds; one is enough to notice a change.
    return IterativePH(seeds=1)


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
        flows = u, 0.0099 if t >= 225 else 0.009
        state = solve_ivp(
            lambda _, x, *q: [*balances(*x, *q).values()], (0, 1), state, args=flows, rtol=1e-10
        ).y[:, -1]
    (Wa, Wb), x = np.transpose(path), 10 ** batch["pH"]
    shares = np.cumprod(10.0 ** -np.array([[2.15], [7.20], [12.35]]) * x, axis=0)
    charge = [1, 2, 3] @ shares / (1 + shares.sum(axis=0))
    assert np.abs(Wb * charge + Wa + 1e-14 * x - 1 / x).max() < 1e-10


def test_the_controllers_linearisation_equals_automatic_derivatives(study):
    model = Model(balances, states=["Wa", "Wb"], inputs=["u"], parameters={"q1": 0.009})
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
    assert trials.errors[:, 0].min() > 0.8
    assert trials.errors[:, 4:].max() < 0.055


def test_a_one_off_step_surprises_a_learner_twice(study):
    ilc, inmpc = (study.one_off_step(name) for name in ("ILC", "INMPC"))
    assert [run["q1"][-1] for run in inmpc.values()] == pytest.approx([0.0099, 0.009, 0.0099])
    # Up to the step it is at the reference, so it has kept what it learnt.
    assert inmpc["during"].between(0, 225).rms() < 0.05
    assert inmpc["during"].error()[-50:].mean() > 0.03 > -0.03 > inmpc["after"].error()[-50:].mean()
    late = {name: run.between(225).rms() for name, run in ilc.items()}
    assert late["during"] == pytest.approx(late["unanswered"], rel=0.05)


def test_the_plain_mpc_follows_its_model_exactly_and_learns_nothing(study):
    quiet = study.variant(noise_variance=0, batches=4)
    assert quiet.variant(acid_step=0).run("MPC").batch(2).rms() < 1e-6
    run = quiet.run("MPC")
    assert run.batch(2).rms() > 0.02
    np.testing.assert_array_equal(run.batch(2)["u"], run.batch(4)["u"])


@pytest.mark.parametrize(("initial_pH", "flow"), [(6.5, 0.03), (8.0, 0.0)])
def test_the_plain_mpcs_ideal_batch_keeps_the_bounds(study, initial_pH, flow):
    (base,) = study.variant(initial_pH=initial_pH).controller("MPC").filters
    assert base.trajectory[0, -1] == flow
    assert base.trajectory[90, -2] == pytest.approx(7)


def test_the_estimate_never_learns_of_the_acid_step(study):
    batch = study.run("INMPC").batch(-1)
    gap = batch["Wa4"] - batch["Wa4_hat"]
    assert np.abs(gap[:226]).max() == 0
    assert gap[-1] > 4e-4


def test_verdicts_are_the_recorded_ones(study):
    verdicts = {claim.id: claim.verdict for claim in study.claims()}
    assert verdicts == {check.id: check.recorded for check in study.checks}
    assert [id for id, verdict in verdicts.items() if verdict == "differs"] == ["I2"]


def test_our_values_where_we_differ(study):
    dynamics = study.claims("I2")[0]
    assert dynamics.computed["1 − a"] == pytest.approx(0.023 / 1.25)
    assert dynamics.published["1 − a"] == pytest.approx(-9e-5 / 1.25)
    assert dynamics.computed["B agrees"]


@pytest.mark.parametrize(
    ("id", "changes"),
    [
        ("I1", {"buffer_strength": 1, "initial_pH": 7.2, "levels": (7.2, 7.2)}),  # all shelf
        ("I5", {"ilc_gain": 2e-4}),  # never
        ("I5", {"ilc_gain": 2e-3}),  # too soon
        ("I5", {"batches": 15}),  # the overshoot passes
        ("I6", {"bmpc_weights": (1e5, 0), "batches": 4}),
        ("I7", {"inmpc_weights": (1e7, 0)}),
        ("I8", {"inmpc_weights": (1e4, 1e6)}),
        ("I8", {"large_step": 0.1}),  # the heavy noise cannot make up for it
        ("I9", {"ewma_start": 1}),
        ("I10", {"transformed_weights": (1e7, 0), "batches": 5}),
        ("I11", {"acid_step": 0, "batches": 4}),  # MPC's model then lacks nothing
        ("I12", {"inmpc_weights": (1e7, 0), "batches": 3}),
    ],
    ids=str,
)
def test_each_claim_that_holds_can_fail(study, id, changes):
    assert study.variant(**changes).claims(id)[0].verdict == "differs"


def test_the_algebraic_claims_follow_the_formulae(monkeypatch):
    printed_output, linearise = _jacobians.printed_output, Linearisation.__call__

    def unequal_decay(*arguments):
        A, B, C = linearise(*arguments)
        return A * [1, 0.9, 1], B, C

    monkeypatch.setattr(_jacobians, "printed_dynamics", _jacobians.automatic_dynamics)
    monkeypatch.setattr(_jacobians, "printed_output", lambda *p: printed_output(*p) * [1, 1.001])
    monkeypatch.setattr(Linearisation, "__call__", unequal_decay)
    verdicts = [claim.verdict for claim in IterativePH(batches=2).claims("I2", "I3", "I4")]
    assert verdicts == ["reproduced", "differs", "differs"]


def test_without_a_step_there_is_nothing_to_answer(study):
    assert study.variant(step_time=500, batches=2).claims("I12")[0].verdict == "not checkable"


def test_the_stored_ilc_is_what_the_search_finds(study):
    assert study.controller("ILC", **study.tuning("ILC").settings) == study.controller("tuned ILC")


def test_tuning_cures_bmpc_but_leaves_it_slower_than_inmpc(study):
    bmpc, inmpc = (study.tuning(name).trials for name in ("BMPC", "INMPC"))
    assert (study.trials("BMPC").unstable, bmpc.unstable) == (1, 0)
    assert inmpc.arrival[0] == 3 and bmpc.arrival[0] >= 8


@pytest.mark.parametrize("seed", [0, 100])
def test_every_search_makes_nine_runs_under_a_seed_that_is_not_judged(seed):
    seen = []

    class Watched(IterativePH):
        def simulate(self, controller, *, seed=None):
            seen.append(seed)
            return super().simulate(controller, seed=seed)

    for name in ("ILC", "BMPC", "INMPC", "MPC"):
        with parallel_config(backend="sequential"):  # so that `seen` hears of every run
            Watched(batches=2, seeds=1, seed=seed).tuning(name)
    assert seen == 4 * (9 * [101 if seed else 100] + [None])


@pytest.mark.parametrize("candidates", [GAINS, WEIGHTS])
def test_the_search_finds_the_bottom_of_a_bowl(candidates):
    wanted = {name: values[2] for name, values in candidates.items()}

    def bowl(tried):
        return np.full(2, 1.0 + sum(tried[name] != value for name, value in wanted.items()))

    best, scores = search(lambda tunings: [*map(bowl, tunings)], candidates)
    assert (best, min(scores.values())) == (wanted, 1)


def test_the_first_editions_results_can_still_be_reached(study):
    notes = Path(__file__).parents[2] / "book" / "iterative-ph-notes.ipynb"
    assert FIRST_EDITION in notes.read_text("utf-8").replace("--set ", "")
    changes = dict(setting.split("=") for setting in FIRST_EDITION.split())
    first = IterativePH(**vars(study.scenario.with_text(changes)))
    ends = [
        first.run(name).batch(-1).rms() for name in ("ILC", "BMPC", "transformed BMPC", "INMPC")
    ]
    assert ends == pytest.approx([0.159, 0.026, 0.024, 0.038], abs=6e-4)
    filtered = first.hard_cases["large step"].run("filtered INMPC")
    assert filtered.batch(-1).rms() == pytest.approx(0.415, abs=6e-4)


def test_trials_are_the_seeded_runs_and_the_controllers_pickle(study):
    for name in ("filtered INMPC", "transformed BMPC", "MPC"):
        copy = pickle.loads(pickle.dumps(study.controller(name)))
        short = study.variant(batches=2, seed=1, seeds=2)
        expected = batch_errors(short.simulate(copy, seed=2))
        np.testing.assert_allclose(short.trials(name).errors[1], expected)


def test_the_measures_behind_the_verdicts():
    errors = np.array([[1, 0.01, 0.04, 0.04], [1, 0.06, 0.05, 0.1], [1, 0.9, 1.1, 1]])
    trials = Trials(errors, np.array([[0, 1, 1, 1], [1, 1, 0, 1], [1, 1, 1, 0]]), np.zeros(3))
    assert trials.unstable == 1
    assert trials.onset.tolist() == [2, 4, np.inf]
    assert trials.arrival.tolist() == [2, 3, np.inf]
    assert trials.late == pytest.approx(0.07)
    wave = np.array([0.2, 0.05, -0.05, 0.3, -0.2, -0.3, 0.11])
    assert [count_swings(wave, deviation**2) for deviation in (0, 0.1, 0.25, 0.5)] == [2, 2, 1, 0]


def test_noise_that_a_stable_loop_passes_on_is_no_oscillation(study):
    noisy = study.hard_cases["large noise"].variant(batches=2)
    assert noisy.trials("MPC").errors[0, -1] > 0.2
    assert noisy.trials("MPC").swings[0] == 0


@pytest.mark.parametrize("change_weight", [5e3, 2e4, 1e5])
@pytest.mark.parametrize("move_weight", [0, 3e5])
def test_heavy_noise_adds_error_but_no_swings_under_the_surveys_tunings(change_weight, move_weight):
    tuned = IterativePH(inmpc_weights=(change_weight, move_weight), seeds=1)
    usual = tuned.trials("INMPC")
    for variance in (0.25, 0.5):
        noisy = tuned.variant(noise_variance=variance).trials("INMPC")
        assert noisy.late > 2 * usual.late and noisy.swings[0] <= usual.swings[0]


def test_heavy_noise_does_bring_on_swings_in_the_draw_that_i8_names():
    drawn = IterativePH(**IterativePH.defaults._drawn(0, 51))
    noisy = drawn.hard_cases["large noise"]
    assert noisy.trials("INMPC").swings[0] > 2 * drawn.trials("INMPC").swings[0] >= 4


def test_an_overshoot_follows_the_direction_of_the_reference(study):
    falling = study.variant(levels=(7, 6.5), batches=2)
    lowest = falling.run("INMPC").batch(2)["pH"].min()
    assert falling.trials("INMPC").overshoots[0, 1] == pytest.approx(6.5 - lowest)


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
    assert [claim["id"] for claim in claims] == [f"I{n}" for n in range(1, 13)]
    assert len(list(folder.glob("fig0[1-7].png"))) == 7
    for name in ("inmpc", "ilc", "bmpc"):
        table = pd.read_csv(folder / f"{name}.csv")
        assert {"batch", "t", "u", "pH", "reference"} <= set(table)
        assert table["q1"][[224, 225, 1199]].tolist() == pytest.approx([0.009, 0.0108, 0.0108])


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
        {"ewma_start": 0},
        {"seed": -1},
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
