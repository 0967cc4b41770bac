"""Outputs that are sampled at their own rates, and whose results come late."""

from dataclasses import dataclass, field

import numpy as np
import pytest

from bioreactor_mpc import Move, RunError, SettingsError, SettingsWarning, simulate
from bioreactor_mpc.controllers import PI, OpenLoop
from bioreactor_mpc.estimators import OpenLoopEstimator
from bioreactor_mpc.models import Model

pytestmark = pytest.mark.filterwarnings("error")
#: Each output tells when it was sampled: a is the time, and b ten times the time.
CLOCKS = Model(lambda a, b, u: {"a": 1, "b": 10 + u}, states=["a", "b"], inputs=["u"])


@dataclass
class Listener:
    heard: list = field(default_factory=list)
    sample_time = 0.5
    uses_late_samples = True

    def start(self):
        return lambda seen: self.heard.append(seen) or Move(0.0)


def loop(controller, estimator=None, **options):
    start = {"duration": 6, "initial_state": 0, "initial_input": 0}
    return simulate(CLOCKS, controller, estimator, **start | options)


def test_each_output_has_its_own_rate():
    run = loop(Listener(), sample_every={"a": 1.5, "b": 2})
    assert run.t[np.isfinite(run["a_measured"])].tolist() == [0, 1.5, 3, 4.5]
    assert run.t[np.isfinite(run["b_measured"])].tolist() == [0, 2, 4]


@pytest.mark.parametrize(("every", "delay"), [(2, 1), (1, 2.5), (0.5, 0.5)])
def test_a_late_result_comes_once_with_its_age_and_never_as_a_fresh_one(every, delay):
    listener = Listener()
    run = loop(listener, sample_every={"b": every}, sample_delay={"b": delay}, batches=2)
    fresh = np.array([seen.measurement for seen in listener.heard])
    assert fresh[:, 0] == pytest.approx(run.t) and np.isnan(fresh[:, 1]).all()
    late = [
        (seen.step / 2, age / 2, *results)
        for seen in listener.heard
        for age, results in seen.late.items()
    ]
    expected = [(t + delay, delay, np.nan, 10 * t) for t in np.arange(0, 6 - delay, every)]
    np.testing.assert_allclose(late, 2 * expected, atol=1e-8)


def test_two_outputs_may_be_late_by_different_times():
    listener = Listener()
    loop(listener, sample_delay={"a": 0.5, "b": 1.5})
    last = listener.heard[-1].late
    np.testing.assert_allclose([last[1], last[3]], [[5, np.nan], [np.nan, 40]])


def test_the_run_holds_a_late_sample_where_it_was_taken_with_the_same_noise():
    late = loop(Listener(), noise=0.3, sample_every={"b": 1}, sample_delay={"b": 2})
    full = loop(Listener(), noise=0.3)
    assert np.array_equal(late["b_measured"][::2], full["b_measured"][::2])


def test_noise_and_gaps_may_be_given_by_name():
    named = loop(Listener(), noise={"b": 0.2}, missing={"a": lambda t: t > 2})
    listed = loop(Listener(), noise=[0, 0.2], missing=lambda t: [t > 2, False])
    for name in ("a_measured", "b_measured"):
        np.testing.assert_array_equal(named[name], listed[name])


def test_late_samples_that_nothing_can_use_are_reported():
    blind = OpenLoopEstimator(CLOCKS, initial_state=0, sample_time=0.5)
    with pytest.warns(SettingsWarning, match="samples of b late, and nothing in this loop"):
        loop(OpenLoop(0, sample_time=0.5), blind, sample_delay={"b": 1})


def test_a_controller_that_needs_a_fresh_sample_stops_at_a_late_one():
    tank = Model(lambda h, q: {"h": q - h}, states=["h"], inputs=["q"])
    start = {"duration": 5, "initial_state": 0, "initial_input": 0, "reference": 1}
    pi = PI(gain=1, integral_time=1, sample_time=1)
    with pytest.warns(SettingsWarning, match="late"), pytest.raises(RunError, match="h is missing"):
        simulate(tank, pi, **start, sample_delay={"h": 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_every": 2}, "sample_every must name its outputs"),
        ({"sample_every": {"c": 2}}, "'c', which is unknown. On offer: a, b"),
        ({"sample_every": {"a": 0}}, r"sample_every\['a'\] must be above zero"),
        ({"sample_every": {"a": 0.7}}, "whole number of samples of 0.5"),
        ({"sample_delay": {"a": -1}}, "must not be negative"),
        ({"sample_delay": {"a": 0.2}}, r"sample_delay\['a'\] \(0.2\) must be a whole number"),
        ({"sample_delay": {"a": 6}}, "no result would come in"),
        ({"noise": {"a": "much"}}, "noise must be a finite number"),
        ({"missing": {"c": True}}, "missing names 'c'"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(SettingsError, match=message):
        loop(Listener(), **options)
