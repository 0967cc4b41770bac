import base64
import json

import numpy as np
import pytest

from bioreactor_mpc import InfeasibleError, SettingsError
from bioreactor_mpc.display import Curve, Panel, Slider, explore
from bioreactor_mpc.display._explore import STATIC
from bioreactor_mpc.display._live import LiveExplorer

T = np.linspace(0, 1, 5)


def line(slope, offset=0):
    if slope == "infeasible":
        raise InfeasibleError("nothing <fits>.", "Relax a bound.")
    if slope == "bug":
        raise KeyError("oops")
    return [Panel([Curve(T, offset + slope * T)])], f"slope {slope}"


@pytest.fixture
def packed(monkeypatch, outputs):
    """The data that an explorer leaves for the site."""
    monkeypatch.setenv(STATIC, "1")

    def pack(view, **sliders):
        explore(view, caption="A line.", alt="A line.", **sliders)
        return json.loads(json.dumps(outputs[0][1]["bioreactor_mpc"]["explorer"], allow_nan=False))

    return pack


def heights(data, scene):
    index = scene["panels"][0]["curves"][0][1]
    return np.frombuffer(base64.b64decode(data["arrays"][index]), "<f4")


def test_the_site_gets_every_setting_in_order_and_each_array_once(packed):
    data = packed(line, slope=Slider([1, 2], start=2, label="Slope"), offset=[0, 10, 20])
    expected = [offset + slope * T for slope in (1, 2) for offset in (0, 10, 20)]
    np.testing.assert_allclose([heights(data, scene) for scene in data["scenes"]], expected)
    assert len(data["arrays"]) == 6  # T serves as every x, and as the first y
    assert data["sliders"][0] == {"label": "Slope", "stops": ["1", "2"], "start": 1}


def test_axes_hold_still_except_for_a_run_that_blows_up(packed):
    data = packed(line, slope=[0, 1, 2, 1e200])
    *calm, wild = (scene["panels"][0]["ylim"] for scene in data["scenes"])
    np.testing.assert_allclose(calm, [[-0.1, 2.1]] * 3)
    assert wild[1] >= heights(data, data["scenes"][-1]).max() > 1e30


def test_given_limits_and_logarithmic_axes_are_honoured(packed):
    def view(log):
        return Panel([Curve([0, 1, 2], [0, 1, 100])], xlim=(0, 5), log=log, bounds=(None, 50))

    linear, log = (scene["panels"][0] for scene in packed(view, log=[False, True])["scenes"])
    assert linear["xlim"] == [0, 5] and linear["bounds"] == [None, 50]
    np.testing.assert_allclose(np.log10(log["ylim"]), [-0.1, 2.1])


def test_a_lone_sample_reaches_the_site_as_a_point_and_the_panels_stay_in_line(packed):
    def view(height):
        return [Panel([Curve(T, [height, np.nan, 1, 1, np.nan])]), Panel([Curve(T, T)])]

    data = packed(view, height=[3, 4])
    gappy, whole = data["scenes"][0]["panels"]
    (*_, colour, _), (_, y, *looks) = gappy["curves"]
    assert looks == ["points", colour, ""] and gappy["xlim"] == whole["xlim"]
    assert np.frombuffer(base64.b64decode(data["arrays"][y]), "<f4").tolist() == [3]


def test_a_failed_run_keeps_its_reason_even_as_the_start(packed):
    failed, _ = packed(line, slope=["infeasible", 1])["scenes"]
    assert failed == {"panels": [], "text": "This run failed: nothing <fits>. Relax a bound."}


def test_any_other_exception_fails_the_build_and_names_the_setting(packed):
    with pytest.raises(KeyError, match="'slope': 'bug'"):
        packed(line, slope=[1, "bug"])


@pytest.mark.parametrize(
    ("view", "complaint"),
    [
        (lambda n: n * line(1)[0], "as many panels"),
        (lambda n: None, "list of Panels"),
        (lambda n: line("infeasible"), "no run at any setting"),
    ],
)
def test_an_unusable_view_is_refused(packed, view, complaint):
    with pytest.raises(SettingsError, match=complaint):
        packed(view, n=[1, 2])


@pytest.mark.parametrize("values", [[1], [1, 1.0], "ab", 3, [1, np.nan], [[1], [2]]])
def test_bad_slider_values_are_refused(values):
    with pytest.raises(SettingsError, match="values"):
        Slider(values)


def test_the_start_must_be_a_stop_to_within_rounding():
    assert Slider(0.1 * np.arange(5), start=0.3).start == 0.1 * 3
    with pytest.raises(SettingsError, match="start"):
        Slider([1, 2], start=3)


def test_a_live_slider_redraws_and_shows_failures_and_bugs():
    explorer = LiveExplorer(line, {"slope": Slider([1, 2, "infeasible", "bug"])}, "A line.")
    slider, first = explorer.sliders["slope"], explorer.picture.value
    slider.value = 2
    assert explorer.picture.value != first and explorer.text.value == "slope 2"
    slider.value = "infeasible"
    assert "nothing &lt;fits&gt;" in explorer.text.value
    slider.value = "bug"
    assert "KeyError" in explorer.text.value and not explorer.picture.value
    slider.value = 1
    assert 'alt="A line."' in explorer.picture.value


def test_a_live_slider_hands_its_label_over_with_no_tag_and_no_pair_of_dollars():
    slider = LiveExplorer(line, {"slope": Slider([1, 2], label="<b>$ ($/h)")}, "a").sliders["slope"]
    assert slider.description_allow_html
    assert slider.description == "&lt;b&gt;<span>&#36;</span> (<span>&#36;</span>/h)"


def test_a_live_view_that_is_broken_from_the_start_fails_its_cell():
    with pytest.raises(KeyError):
        explore(line, caption="A line.", alt="A line.", slope=["bug", 1])
