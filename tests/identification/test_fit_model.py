"""`fit_model` against closed forms, and against SciPy's own integrator and least squares."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, least_squares
from scipy.signal import lfilter

from bioreactor_mpc import DataError, DivergenceError, SettingsError, simulate
from bioreactor_mpc.controllers import OpenLoop
from bioreactor_mpc.estimators import EKF
from bioreactor_mpc.identification import FitWarning, LabFile, fit_model
from bioreactor_mpc.models import Model

TRUTH = {"growth_max": 0.4, "K_S": 0.5, "Y": 0.5}
BOUNDS = {"growth_max": (0.05, 1), "K_S": (0.01, 5), "Y": (0.1, 1)}
HOURS = np.arange(17.0)


def monod(X, S, growth_max, K_S, Y):
    growth = growth_max * S / (K_S + S)
    return {"X": growth * X, "S": -growth * X / Y}


def model_of(equations, states, parameters, **more):
    return Model(equations, states=[*states], parameters=dict.fromkeys(parameters, 1.0), **more)


BATCH = model_of(monod, "XS", TRUTH, units={"t": "h", "X": "g/L"})
LINE = model_of(lambda slope: {"y": slope}, "y", ["slope"])
LAG = model_of(
    lambda y, u, gain, lag: {"y": (gain * u - y) / lag}, "y", ["gain", "lag"], inputs=["u"]
)
LAG_BOUNDS = {"gain": (0.1, 10), "lag": (1e-4, 100)}


def solved(model, values, start, t):
    def rates(_, state):
        return [*model.equations(*state, **values).values()]

    return solve_ivp(rates, (0, t[-1]), start, "LSODA", t, rtol=1e-10, atol=1e-13).y.T


def run_of(model=BATCH, values=TRUTH, start=(0.1, 10), t=HOURS, noise=0.05, seed=0):
    states = solved(model, values, start, t)
    states += noise * np.random.default_rng(seed).standard_normal(states.shape)
    return pd.DataFrame(states, columns=model.states).assign(t=t)


def lagging(u, t, gain, lag):
    y = [0.0]
    for held, step in zip(u, np.diff(t), strict=False):
        y.append(gain * held + (y[-1] - gain * held) * np.exp(-step / lag))
    return pd.DataFrame({"t": t, "u": u, "y": y})


def values(fit):
    return {name: interval.value for name, interval in fit.parameters.items()}


def quick(runs, **options):
    defaults = {"estimate": BOUNDS, "initial_state": [0.1, 10], "starts": 2}
    return fit_model(BATCH, runs, **defaults | options)


@pytest.fixture(scope="module")
def run():
    return run_of()


@pytest.fixture(scope="module")
def fit(run):
    return quick(run)


def test_the_fit_and_its_profile_equal_scipys(run):
    def errors(*point):
        states = solved(BATCH, dict(zip(TRUTH, point, strict=True)), [0.1, 10], HOURS)
        return ((states - run[["X", "S"]].to_numpy()) / [0.1, 0.3]).ravel()

    def rise(K_S):
        held = least_squares(lambda p: errors(p[0], K_S, p[1]), [0.4, 0.5], diff_step=1e-5)
        return 2 * (held.cost - best.cost) - stats.chi2.ppf(0.95, 1)

    best = least_squares(lambda p: errors(*p), [*TRUTH.values()], diff_step=1e-5)
    with pytest.warns(FitWarning):
        fit = quick(run, noise={"X": 0.1, "S": 0.3})
    assert [*values(fit).values()] == pytest.approx(best.x, rel=5e-3)
    _, lower, upper = fit.parameters["K_S"]
    assert upper == pytest.approx(brentq(rise, best.x[1], 3, xtol=1e-3), rel=0.02)
    assert lower == pytest.approx(
        0.01 if rise(0.01) < 0 else brentq(rise, 0.01, best.x[1]), abs=0.02
    )
    profile = fit.profile("K_S", [1.5])
    assert profile["rise"][0] - profile.attrs["threshold"] == pytest.approx(rise(1.5), abs=0.1)


def test_a_straight_line_gets_the_textbook_intervals():
    t = np.arange(7.0)
    y = 3 + 2 * t + np.random.default_rng(0).normal(0, 0.2, 7)
    fit = fit_model(LINE, pd.DataFrame({"t": t, "y": y}), estimate={"slope": (-9, 9), "y": (-9, 9)})
    line, reach = stats.linregress(t, y), stats.t.ppf(0.975, 5) * np.array([0, -1, 1])
    assert fit.parameters["slope"] == pytest.approx(line.slope + reach * line.stderr, abs=3e-3)
    assert fit.parameters["y"] == pytest.approx(
        line.intercept + reach * line.intercept_stderr, abs=0.01
    )


@pytest.mark.filterwarnings("ignore::bioreactor_mpc.identification.FitWarning")
def test_the_intervals_hold_the_truth_about_as_often_as_they_claim():
    decay = model_of(lambda c, k: {"c": -k * c}, "c", "k")
    t, hits = np.arange(8.0), 0
    for seed in range(80):
        c = 5 * np.exp(-0.5 * t) + np.random.default_rng(seed).normal(0, 0.5, 8)
        found = fit_model(
            decay, pd.DataFrame({"t": t, "c": c}), estimate={"k": (0.01, 9)}, starts=1
        )
        hits += found.parameters["k"].lower <= 0.5 <= found.parameters["k"].upper
    assert stats.binom.ppf(0.005, 80, 0.95) <= hits < 80


@pytest.mark.parametrize("bounds", [(1e-6, 1e4), (0, 100)])
def test_wide_bounds_need_no_guess(run, fit, bounds):
    wide = quick(run, estimate=dict.fromkeys(TRUTH, bounds), starts=8)
    assert values(wide) == pytest.approx(values(fit), rel=0.01)


@pytest.mark.parametrize(
    ("equations", "states", "truth", "start", "t", "bounds"),
    [
        (  # predator and prey, with many false minima
            lambda x, y, a, b, c, d: {"x": a * x - b * x * y, "y": d * x * y - c * y},
            "xy",
            {"a": 1.1, "b": 0.4, "c": 0.4, "d": 0.1},
            [10, 5],
            np.arange(0, 40, 0.5),
            (0.02, 5),
        ),
        (  # Robertson's stiff reactions
            lambda A, B, C, a, b, c: {
                "A": c * B * C - a * A,
                "B": a * A - c * B * C - b * B * B,
                "C": b * B * B,
            },
            "ABC",
            {"a": 0.04, "b": 3e7, "c": 1e4},
            [1, 0, 0],
            np.geomspace(1e-3, 1e4, 25),
            (1e-4, 1e9),
        ),
        (  # a lag phase, which is a switch
            lambda X, age, mu, lag: {"X": (age > lag) * mu * X * (1 - X / 5), "age": 1},
            ["X", "age"],
            {"mu": 0.6, "lag": 3.3},
            [0.2, 0],
            HOURS,
            (0, 8),
        ),
        (  # a tank that runs dry
            lambda h, k: {"h": -k * np.sqrt(np.fmax(h, 0))},
            "h",
            {"k": 0.3},
            [4],
            HOURS,
            (0.01, 9),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::bioreactor_mpc.identification.FitWarning")
def test_hard_models_are_recovered_from_exact_data(equations, states, truth, start, t, bounds):
    model = model_of(equations, states, truth)
    data = run_of(model, truth, start, t, noise=0)
    fit = fit_model(model, data, estimate=dict.fromkeys(truth, bounds), initial_state=start)
    assert values(fit) == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize(("hold", "lag"), [(20, 3.0), (1, 3.0), (1, 0.001)])
@pytest.mark.filterwarnings("ignore::bioreactor_mpc.identification.FitWarning")
def test_a_logged_input_is_held_from_row_to_row(hold, lag):
    t = np.cumsum(np.append(0, np.tile([0.002, 0.7, 1.3], 14)))
    log = lagging(np.random.default_rng(0).random(43)[np.arange(43) // hold], t, 2.0, lag)
    fit = fit_model(LAG, log, estimate=LAG_BOUNDS, initial_state=0, starts=2)
    assert values(fit) == pytest.approx({"gain": 2.0, "lag": lag}, rel=1e-3)


def test_inputs_may_be_given_as_steps_or_be_absent():
    log = lagging(1.0 * (HOURS >= 4), HOURS, 2.0, 3.0)
    log["y"] += np.random.default_rng(0).normal(0, 0.01, 17)
    options = {"estimate": LAG_BOUNDS, "initial_state": [0], "starts": 2}
    logged = fit_model(LAG, log, **options)
    given = fit_model(LAG, log[["t", "y"]], inputs={"u": {0: 0, 4: 1}}, **options)
    assert values(given) == pytest.approx(values(logged))
    decay = pd.DataFrame({"t": HOURS, "y": np.exp(-HOURS / 3).round(3)})
    with pytest.warns(FitWarning, match="no column 'u', so u was taken to be 0"):
        fit = fit_model(LAG, decay, estimate={"lag": (0.1, 10)}, initial_state=[1])
    assert fit.parameters["lag"].value == pytest.approx(3, rel=1e-3)


def test_the_same_samples_in_any_form_give_the_same_fit(run, fit, tmp_path):
    X, S = run[["t", "X"]], run[["t", "S"]]
    renamed = run.rename(columns={"t": "Age", "X": "Biomass (g/L)"})
    pd.concat([renamed.assign(vessel=k, S=k * run["S"]) for k in (1, 2)]).to_csv(
        path := tmp_path / "lab.csv", sep=";", decimal=","
    )
    stamps = pd.Timestamp("2024-01-31 20:00") + pd.to_timedelta(run["t"], "h")
    S.assign(t=stamps.dt.strftime("%d.%m.%Y %H:%M")).to_csv(dated := tmp_path / "S.csv")
    forms = [
        ([run], {}),
        ({"A": run.set_index("t")}, {}),
        (run.sample(frac=1, random_state=0), {}),
        (pd.concat([X, S]), {}),
        ([[X, S.rename(columns={"t": "when"})]], {"time": ["t", "when"]}),
        (run.assign(tS=run["t"]), {"time": {"X": "t", "S": "tS"}}),
        (
            {k: run[["t", k]].set_axis(["t", "v"], axis=1) for k in "XS"},
            {"columns": {"X": "v", "S": "v"}},
        ),
        (LabFile(path, where={"vessel": 1}), {"time": "age", "columns": {"X": "biomass"}}),
        (run.assign(t=60 * run["t"]).rename(columns={"t": "t (min)"}), {}),
        (run.assign(t=run["t"] + 500), {"start_time": 500}),
        (run.assign(vessel="A").groupby("vessel"), {}),
        ([[X.assign(t=stamps), dated]], {}),
    ]
    for runs, options in forms:
        assert values(quick(runs, **options)) == pytest.approx(values(fit), rel=1e-3)


def test_tables_with_clock_stamps_share_one_origin(run):
    stamped = run.assign(t=pd.Timestamp("2024-01-31 20:00") + pd.to_timedelta(run["t"], "h"))
    data = quick([[stamped[["t", "X"]], stamped[["t", "S"]][5:]]]).data
    assert data[data["output"] == "S"]["t"].tolist() == HOURS[5:].tolist()


def test_a_run_starts_at_zero_although_its_first_sample_is_later(run):
    fit = quick(run[3:])
    assert fit.parameters["growth_max"].lower < 0.4 < fit.parameters["growth_max"].upper
    assert "start at t = 0" in fit.notes[0]
    with pytest.warns(FitWarning, match="start at t = 500"):
        assert quick(run.assign(t=HOURS + 500)).rms["X"] < 0.06


def test_replicates_each_count(run):
    twice = pd.concat([run.assign(replicate="a"), run_of(seed=1).assign(replicate="b")])
    assert values(quick(twice)) == pytest.approx(values(quick([run, run_of(seed=1)])), rel=1e-3)


@pytest.mark.parametrize(
    "initial_state",
    [
        [[0.1, 10], [0.3, 5]],
        [{"X": 0.1, "S": 10}, {"X": (0.01, 1), "S": 5}],
        {"run 2": [0.3, None], "run 1": np.array([0.1, 10])},
        {"X": (0.01, 1), "S": (1, 20)},
        None,
    ],
)
def test_initial_states_run_by_run(initial_state):
    runs = [run_of(noise=0.005), run_of(start=[0.3, 5], noise=0.005, seed=1)]
    fit = quick(runs, initial_state=initial_state)
    found = [interval.value for start in fit.initial_states for interval in start.values()]
    assert found == pytest.approx([0.1, 10, 0.3, 5], rel=0.02)
    assert values(fit) == pytest.approx(TRUTH, rel=0.05)


def test_each_outputs_noise_is_estimated_with_its_growth_and_its_drift():
    t = np.linspace(0, 16, 400)
    run = run_of(t=t, noise=np.array([0.02, 0.3]))
    assert quick(run).noise == pytest.approx({"X": 0.02, "S": 0.3}, rel=0.1)
    white = np.random.default_rng(1).standard_normal(400)
    run["X"] *= 1 + 0.1 * white
    run["S"] += lfilter([0.3], [1, -0.9], white[::-1])
    notes = " ".join(quick(run).notes)
    assert "X grow with" in notes and "S drift" in notes and "X drift" not in notes


def test_an_unseen_run_is_predicted_from_its_first_samples_alone(fit):
    unseen = run_of(start=[0.3, 6], seed=2)
    known = fit.predict(unseen, initial_state=[0.3, 6])
    errors = solved(BATCH, values(fit), [0.3, 6], HOURS) - unseen[["X", "S"]]
    assert known.rms == pytest.approx(np.sqrt((errors**2).mean()).to_dict(), rel=1e-4)
    assert fit.score(unseen)["S"] > 2  # from the fit's own start, which is wrong here
    with pytest.warns(FitWarning, match="taken as one run"):
        fit.score([unseen, unseen])
    spoilt = unseen.assign(X=unseen["X"] + 9 * (HOURS > 6))
    first, second = (fit.predict(r, initial_state={}, until=6) for r in (unseen, spoilt))
    assert first.initial_states == second.initial_states
    assert first.initial_states[0]["X"].value == pytest.approx(0.3, rel=0.05)
    assert first.data["fitted"].sum() == 14 and "14 fixed the start" in str(first)


def test_the_fitted_model_is_ready_for_use_and_is_plotted(run, fit):
    assert fit.converged and not fit.warnings
    spreads = {"process_covariance": 1e-4, "measurement_covariance": 0.01, "initial_covariance": 1}
    ekf = EKF(fit.model, sample_time=1, initial_state=[0.3, 9], **spreads)
    start = {"initial_state": [0.1, 10], "initial_input": []}
    watched = simulate(fit.model, OpenLoop([], sample_time=1), ekf, duration=9, **start)
    assert watched["X_hat"][-1] == pytest.approx(watched["X"][-1], rel=0.01)
    assert fit.model.parameters == values(fit) and BATCH.parameters["Y"] == 1
    axes = pickle.loads(pickle.dumps(fit)).plot().axes
    assert [ax.get_ylabel() for ax in axes] == ["X (g/L)", "S"]
    points, line = axes[0].lines
    np.testing.assert_allclose(points.get_ydata(), run["X"])
    exact = solved(BATCH, values(fit), [0.1, 10], line.get_xdata())
    np.testing.assert_allclose(line.get_ydata(), exact[:, 0], rtol=1e-5)


def test_parameters_that_cannot_be_told_apart_are_named():
    def dose(gut, c, uptake, removal, F, V):
        return {"gut": -uptake * gut, "c": F * uptake * gut / V - removal * c}

    truth = {"uptake": 1.5, "removal": 0.1, "F": 1.0, "V": 30}
    model = model_of(dose, ["gut", "c"], truth)
    data, model = run_of(model, truth, [300, 0]), model.with_outputs("c")
    bounds = {"uptake": (0.5, 10), "removal": (0.01, 0.5), "F": (0.1, 2), "V": (1, 100)}
    with pytest.warns(FitWarning, match="cannot tell F and V apart"):
        fit = fit_model(model, data, estimate=bounds, initial_state=[300, 0])
    assert fit.indistinguishable == (("F", "V"),) and fit.parameters["F"][1:] == (0.1, 2)
    # Uptake and removal can also swap places.
    bounds = {"uptake": (0.01, 10), "removal": (0.01, 10), "V": (1, 100)}
    with pytest.warns(FitWarning) as caught:
        fit = fit_model(model, data, estimate=bounds, initial_state=[300, 0])
    assert any("other values fit as well" in str(item.message) for item in caught)
    assert fit.parameters["uptake"].lower < 0.11 and fit.parameters["uptake"].upper > 1.4


@pytest.mark.parametrize(
    ("options", "warning", "field", "value"),
    [
        (
            {"estimate": BOUNDS | {"Y": (0.1, 0.49)}},
            "Y ends on its upper bound",
            "on_bounds",
            ("Y",),
        ),
        ({"max_iterations": 1}, "did not converge", "converged", False),
        ({"noise": 0.01}, "times the given noise", "noise", {"X": 0.01, "S": 0.01}),
        ({"initial_state": [0.1, 40]}, "explains little of S", "converged", True),
    ],
)
def test_a_doubtful_fit_says_so(run, options, warning, field, value):
    with pytest.warns(FitWarning):
        fit = quick(run, **options)
    assert warning in " ".join(fit.warnings) and "Warning:" in str(fit)
    assert getattr(fit, field) == pytest.approx(value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda run: run.drop(columns="S"), "no column 'S'. On offer: 'X', 't'"),
        (lambda run: run.drop(columns="t"), "no column 't'"),
        (lambda run: run[["t"]], "no column 'X' or 'S'"),
        (lambda run: [run, run.assign(X=np.nan, S=np.nan)], "run 2 has no samples"),
        (lambda run: run[:1], "no samples after its start"),
        (lambda run: run[1:2], "too few samples"),
        (lambda run: [], "no runs"),
        (lambda run: pd.concat([run.assign(vessel=k) for k in "AB"]), "several reactors"),
    ],
)
def test_bad_data_are_refused_with_the_cause(run, change, message):
    with pytest.raises(DataError, match=message):
        quick(change(run))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": {"Y": (1, 0.1)}}, r"estimate\['Y'\] are crossed"),
        ({"estimate": {"Y": (0, np.inf)}}, "finite"),
        ({"estimate": {"Y": 0.5}}, "pair of bounds"),
        ({"estimate": {"yield": (0, 1)}}, "'yield', which is unknown"),
        ({"estimate": {}}, "nothing to fit"),
        ({"initial_state": [1, 2, 3]}, "an entry for each of X, S"),
        ({"initial_state": [(0.1, 10), (0.2, 5)]}, "two runs' values or two states' bounds"),
        ({"initial_state": [[0.1, 10]] * 3}, "each of the 2 run"),
        ({"noise": {"X": 0}}, "above zero"),
        ({"columns": {"P": "product"}}, "'P', which is unknown"),
    ],
)
def test_bad_settings_are_refused_by_name(run, options, message):
    with pytest.raises(SettingsError, match=message):
        quick([run, run], **options)


def test_a_model_that_cannot_be_integrated_is_refused():
    model = model_of(lambda X, k: {"X": k * X * X}, "X", "k")
    with pytest.raises(DivergenceError, match="X grows without limit"):
        fit_model(model, run_of(), estimate={"k": (1, 10)}, initial_state=[1], starts=1)
