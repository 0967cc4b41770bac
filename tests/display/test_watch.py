import base64
from dataclasses import replace

import control
import numpy as np
import pytest

from bioreactor_mpc import SettingsError, simulate, steps
from bioreactor_mpc.controllers import GPC
from bioreactor_mpc.display import _watch, watch
from bioreactor_mpc.display._explore import STATIC
from bioreactor_mpc.models import LinearPlant

LAG = control.tf(2, [3, 1])


def loop(duration=20, **options):
    return simulate(
        LinearPlant(LAG, sample_time=1, units={"t": "s"}),
        GPC(LAG, sample_time=1, horizon=6, control_horizon=3, input_bounds=(0, 0.8)),
        duration=duration,
        reference=steps({0: 0, 8: 1}),
        initial_state=0,
        initial_input=0,
        **{"keep_plans": True} | options,
    )


@pytest.fixture
def watched(monkeypatch, outputs):
    """The data that `watch` leaves for the site."""
    monkeypatch.setenv(STATIC, "1")

    def pack(run, *names, **options):
        watch(run, *names, caption="A plan.", alt="A plan.", **options)
        return outputs[-2][1]["bioreactor_mpc"]["explorer"]

    return pack


def curves(data, panel):
    def array(index):
        return np.frombuffer(base64.b64decode(data["arrays"][index]), "<f4")

    return {label: (array(x), array(y)) for x, y, *_, label in panel["curves"]}


@pytest.mark.parametrize("name", ["y", "u"])
def test_each_frame_holds_the_past_and_the_plan_of_its_moment_on_the_same_axes(watched, name):
    run = loop()
    data = watched(run, name, bounds={"u": (0, 0.8)}, events={2: "unseen"}, start=5, stop=12)
    (slider,) = data["sliders"]
    assert data["playable"] and slider["stops"] == [str(t) for t in range(5, 13)]
    first = data["scenes"][0]["panels"][0]
    assert first["xlim"] == [5, 18] and first["bounds"] == ([0, 0.8] if name == "u" else [None] * 2)
    for now, scene in enumerate(data["scenes"], start=5):
        (panel,) = scene["panels"]
        drawn, each = curves(data, panel), 2 if name == "u" else 1  # stairs have two corners a step
        np.testing.assert_allclose(drawn["so far"], [range(5, now + 1), run[name][5 : now + 1]])
        plan = run.plans[now]
        np.testing.assert_allclose(np.array(drawn["plan"])[:, ::each], [plan.t, plan[name]], 1e-6)
        assert ("reference" in drawn) == (name == "y")
        assert panel["events"] == [[now, "now", 0]]
        assert (panel["xlim"], panel["ylim"]) == (first["xlim"], first["ylim"])
        assert panel["ylim"][0] < plan[name].min() <= plan[name].max() < panel["ylim"][1]


def test_it_opens_at_the_step_and_not_at_rest(watched):
    (slider,) = watched(loop())["sliders"]
    assert slider["stops"][slider["start"]] == "8"


def test_a_long_run_is_thinned_and_a_batch_is_shown_alone(watched):
    assert 20 < len(watched(loop(130))["scenes"]) <= 40
    assert len(watched(loop(batches=2).batch(2))["scenes"]) == 20


@pytest.mark.parametrize(("duration", "now"), [(1, 0), (20, 9)])
def test_a_single_plan_is_a_still_that_shows_all_of_it(monkeypatch, duration, now):
    stills, run = [], loop(duration)
    monkeypatch.setattr(_watch, "show", lambda stack, **words: stills.append(stack))
    watch(run, "y", caption="A plan.", alt="A plan.", start=now, stop=now)
    ((panel,),) = stills
    (plan,) = [curve for curve in panel.curves if curve.label == "plan"]
    np.testing.assert_array_equal(plan.y, run.plans[now]["y"])
    assert panel.xlim == (now, now + 6)


@pytest.mark.parametrize(
    ("run", "arguments", "complaint"),
    [
        (lambda: loop(keep_plans=False), {}, "keep_plans=True"),
        (lambda: loop(batches=2), {}, r"run.batch\(2\)"),
        (lambda: replace(loop(), plans=(None,) * 20), {}, "later batch"),
        (loop, {"start": 30}, "enclose no sample"),
        (loop, {"names": ["pH"]}, "names must be one of"),
        (loop, {"names": ["reference"]}, "is planned: u, y"),
    ],
)
def test_what_cannot_be_watched_is_refused(watched, run, arguments, complaint):
    options = {key: value for key, value in arguments.items() if key != "names"}
    with pytest.raises(SettingsError, match=complaint):
        watched(run(), *arguments.get("names", ()), **options)
