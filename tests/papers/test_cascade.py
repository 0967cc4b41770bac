from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag, toeplitz
from scipy.signal import cont2discrete, lfilter, tf2ss

from bioreactor_mpc import SettingsError, simulate
from bioreactor_mpc.papers.cascade import Cascade
from bioreactor_mpc.papers.cascade._scenario import MODELS

NUMERATOR, DENOMINATOR = [0.11, 0.12, 0.83, 0.03], [1, 5.72, 9.94, 16.77, 0.94]
GAIN = [0.047, 1.935, -70.218, 300.593, 6.593]
PRINTED_WEIGHTS = {"output_weight": 0.01, "move_weight": 1}
QUICK = {"vertices": "ends", "form": "kothare"}
FIRST_EDITION = {
    "feedthrough": "1",
    "first_step": "0.5637",
    "realisation": "observable",
    "vertices": "all",
    "initial_error_sum": "0",
}


@pytest.fixture(scope="module")
def study():
    return Cascade()


def differing(study, *ids):
    return [claim.id for claim in study.claims(*ids) if claim.verdict == "differs"]


def test_every_claim_on_the_linear_plant_holds_in_the_reconstructed_setting(study):
    assert differing(study, "C1", *(f"C{number}" for number in range(3, 11))) == []


def test_the_printed_weights_lose_every_claim_that_overrides_them(study):
    ids = ["C4", "C6", "C7", "C9", "C10"]
    assert differing(Cascade(**PRINTED_WEIGHTS, **QUICK), *ids) == ids
    for claim in study.claims(*ids):
        assert "weights printed in eq. 43" in claim.note
        assert "Q = 1 and R = 0.01 in place of eq. 43's" in claim.note


@pytest.mark.parametrize("feedthrough", [0, 0.1, 1])
@pytest.mark.parametrize("step", [0.01, 0.5])
def test_no_step_and_no_reading_of_b4_lets_the_printed_weights_give_tab_2(feedthrough, step):
    other = Cascade(feedthrough=feedthrough, first_step=step)
    for name in "MPC", "GPC":
        iae, _, ise, _ = other.scores(other.run(name, printed=True))
        assert iae**2 / ise == pytest.approx(151, rel=0.01)  # Tab. 2 has 4.7
    assert all("cannot give Tab. 2" in claim.note for claim in other.claims("C6", "C7"))


def test_eq_43s_q_does_not_give_tab_2_as_a_weight_on_the_four_states_either(study):
    model = study.family.sampled(0.5)
    rest = np.linalg.solve(np.eye(4) - model.A, model.B[:, 0])
    response = np.array([rest - np.linalg.matrix_power(model.A, k) @ rest for k in range(181)])
    effects = np.stack([toeplitz(x, np.zeros(30)) for x in response[1:31].T], 1).reshape(-1, 30)
    gain = np.linalg.solve(0.01 * effects.T @ effects + np.eye(30), 0.01 * effects.T)[0]
    to_go = np.tile(rest, (181, 1))
    for k in range(151):
        to_go[k:] -= response[: 181 - k] * (gain @ to_go[k + 1 : k + 31].ravel())
    errors = np.abs(to_go[:151] @ model.C[0])
    assert errors.sum() ** 2 / (errors @ errors) == pytest.approx(75, rel=0.01)  # Tab. 2 has 4.7


def test_the_printed_b4_misses_tab_2_with_the_round_step_and_with_a_fitted_one():
    for step in 0.5, 0.5637:
        assert differing(Cascade(feedthrough=1, first_step=step), "C6", "C7") == ["C6", "C7"]


def test_without_the_head_start_c8_fails_in_the_first_step_alone():
    (claim,) = Cascade(initial_error_sum=0).claims("C8")
    assert claim.verdict == "differs"
    gaps = [claim.computed[entry] / value - 1 for entry, value in claim.published.items()]
    assert gaps == pytest.approx([0.076, 0.010, 0.094, 0.009], abs=0.003)


def test_a_trapezoidal_sum_needs_no_head_start_with_the_printed_b4():
    other = Cascade(feedthrough=1)
    law, errors = other.controller("RMPC", initial_error_sum=0).start(), []

    def trapezoidal(seen):
        errors.append(seen.reference - seen.measurement)
        # RMPC adds reference - measurement to its sum: at first e(0), then the last two's mean.
        reference = seen.measurement + np.mean(errors[-2:], axis=0)
        return law(replace(seen, references=reference[None]))

    run = other.simulate(SimpleNamespace(sample_time=0.5, start=lambda: trapezoidal))
    assert other.scores(run) == pytest.approx(other.published_scores("RMPC"), rel=0.02)


def test_c1_fails_for_a_model_ten_times_slower(monkeypatch):
    slow = tuple(np.multiply(row, [1e4, 1e3, 100, 10, 1]) for row in MODELS["minimal"])
    monkeypatch.setitem(MODELS, "minimal", slow)
    assert differing(Cascade(), "C1") == ["C1"]


def test_c3_fails_in_the_observable_form():
    assert differing(Cascade(realisation="observable"), "C3") == ["C3"]
    with pytest.raises(SettingsError, match="observer='printed' is unstable"):
        Cascade(realisation="observable", observer="printed").run("MPC")


def test_eq_46_is_unstable_in_the_controllable_form_without_its_scaling():
    A, _, C, *_ = cont2discrete(tf2ss(NUMERATOR, DENOMINATOR), 0.5)
    assert np.abs(np.linalg.eigvals(block_diag(A, 1) - np.outer(GAIN, np.append(C, 1)))).max() > 1


def test_c10_fails_if_rmpc_alone_is_sluggish():
    assert differing(Cascade(integral_weight=0.01, **QUICK), "C10") == ["C10"]


def test_c5_fails_if_the_controllers_are_given_wider_bounds():
    wide = Cascade(input_bounds=(-100, 100), operating_input=55, samples=10, **QUICK)
    assert differing(wide, "C5") == ["C5"]


@pytest.mark.parametrize(
    ("name", "ours"),
    [
        ("MPC", [1.552, 3.103, 0.5219, 2.087]),
        ("GPC", [1.552, 3.103, 0.5219, 2.087]),
        ("RMPC", [4.788, 10.03, 1.235, 5.682]),
    ],
)
def test_our_own_tab_2_is_pinned(study, name, ours):
    assert study.scores(study.run(name)) == pytest.approx(ours, rel=2e-3)


def test_a_run_is_adopted_only_if_the_study_would_have_made_it():
    short = Cascade(samples=10, **QUICK)
    robust = short.controller("RMPC")
    run, other = short.simulate(robust), replace(robust, state_weight=0.02)
    rest = {"duration": 10, "initial_state": 0, "reference": lambda t: 0.5 if t < 5 else -0.5}
    for controller, edited in [
        (other, run),
        (replace(robust, nominal=short.family.sampled(0.5, short.family.minimal)), run),
        (Cascade(form="kothare").controller("RMPC"), run),
        (short.controller("MPC"), short.run("MPC")),
        (robust, short.simulate(other)),
        (robust, run.between(0, 5)),
        (robust, short.simulate(robust, reference=0.5)),
        (robust, short.simulate(robust, short.family.minimal)),
        (robust, simulate(short.plant(), robust, initial_input=1, **rest)),
        (robust, simulate(short.plant(), robust, initial_input=0, noise=1e-12, **rest)),
    ]:
        assert not short.adopt(controller, edited)
    assert short.adopt(robust, simulate(short.plant(), robust, initial_input=0, **rest))
    fresh = Cascade(samples=10, **QUICK)
    assert fresh.adopt(robust, run) and fresh.run("RMPC") is run
    np.testing.assert_array_equal(short.run("RMPC")["u"], run["u"])


def test_the_first_editions_setting_can_be_reached():
    first = Cascade(**vars(Cascade.defaults.with_text(FIRST_EDITION)))
    assert first.scores(first.run("MPC")) == pytest.approx([1.558, 3.114, 0.5589, 2.235], rel=2e-3)
    robust = first.controller("RMPC")
    assert len(robust.vertices[0]) == 512
    assert first.simulate(robust, samples=3)["u"].ravel() == pytest.approx(
        [0.6942, 1.338, 1.9709], rel=2e-3
    )


def test_every_run_replays_on_the_transfer_function(study):
    numerator, denominator, _ = cont2discrete((NUMERATOR, DENOMINATOR), 0.5)
    assert set(study.runs()) == {"mpc", "rmpc", "gpc"}
    for run in study.runs().values():
        np.testing.assert_allclose(
            run["y"], lfilter(numerator[0], denominator, run["u"]), atol=1e-9
        )


def test_with_the_printed_b4_the_output_is_sampled_before_the_move():
    run = Cascade(feedthrough=1).run("MPC")
    numerator, denominator, _ = cont2discrete(([-0.056, *NUMERATOR], DENOMINATOR), 0.5)
    jump = -0.056 * np.diff(run["u"], prepend=0)
    after_the_move = lfilter(numerator[0], denominator, run["u"])
    np.testing.assert_allclose(run["y"], after_the_move - jump, atol=1e-9)


def test_robust_mpc_is_certified_anew_at_every_sample(study):
    run = study.run("RMPC")
    assert set(run.status) == {"optimal"}
    assert set(run.fallback) == {""}
    assert 0 < run["contraction"].min() <= run["contraction"].max() < 1
    assert len(np.unique(run["cost_bound"])) == len(run)


@pytest.mark.parametrize("name", ["fig01", "fig02", "fig04", "fig05"])
def test_the_figures_draw(study, name):
    assert all(axes.lines for axes in study.figure(name).axes)


def test_a_step_out_of_reach_is_recorded_and_only_gpc_breaks_the_bounds():
    far = Cascade(first_step=2.0)
    assert far.run("MPC").fallback[9] == "nearest-reachable"
    assert np.abs(far.run("MPC")["u"]).max() == 30
    assert np.abs(far.run("GPC")["u"]).max() > 30
    assert far.run("GPC")["reference"][[0, -1]] == pytest.approx([2, -2])


def test_the_printed_observer_runs_with_the_gain_of_eq_46():
    observer = Cascade(observer="printed").controller("MPC").observer
    # Eq. 46 corrects the prediction for the next sample, and ours the present estimate.
    np.testing.assert_allclose(observer.matrices[0] @ observer.gain[:, 0], GAIN, rtol=1e-6)


@pytest.mark.parametrize("observer", ["fast", "printed"])
def test_on_the_nominal_plant_the_observers_change_nothing(study, observer):
    other = Cascade(observer=observer, noise_pole=0.8)
    for name, samples in ("MPC", 302), ("GPC", 302), ("RMPC", 10):
        run = other.simulate(other.controller(name), samples=samples)
        np.testing.assert_allclose(run["u"], study.run(name)["u"][:samples], atol=1e-3)


@pytest.mark.parametrize(("vertices", "count"), [("ends", 2), ("crossed", 4), ("all", 256)])
def test_the_vertices_are_corners_of_the_intervals(vertices, count):
    other = Cascade(vertices=vertices)
    own, corners = other.controller("RMPC"), other.controller("RMPC", system=other.family)
    distances = np.abs(own.vertices[0][:, None] - corners.vertices[0]).max(axis=(2, 3))
    assert distances.min(axis=1).max() < 1e-12
    assert len(set(distances.argmin(axis=1))) == count


@pytest.mark.parametrize(
    "changes",
    [
        {"first_step": 0},
        {"first_step": np.nan},
        {"operating_input": 60},
        {"input_bounds": (60, 0)},
        {"samples": 2},
        {"observer": "slow"},
        {"noise_pole": 1},
        {"feedthrough": -1},
        {"vertices": "some"},
        {"initial_error_sum": np.inf},
    ],
)
def test_a_bad_scenario_is_refused_by_name(changes):
    with pytest.raises(SettingsError, match=next(iter(changes))):
        Cascade(**changes)


def test_bad_requests_are_refused_by_name(study):
    with pytest.raises(SettingsError, match="name must be one of"):
        study.controller("PID")
    with pytest.raises(SettingsError, match="RMPC names 'horizon'"):
        study.controller("RMPC", horizon=5)
    with pytest.raises(SettingsError, match="both steps in full"):
        study.scores(study.run("MPC").between(0, 10))
