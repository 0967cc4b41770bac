"""What `play` refuses. tests/site/test_game.py plays it in a browser."""

import casadi as ca
import pytest

from bioreactor_mpc import SettingsError, simulate
from bioreactor_mpc.controllers import OpenLoop
from bioreactor_mpc.display import play
from bioreactor_mpc.display._javascript import rates_in_javascript
from bioreactor_mpc.models import Model

TANK = Model(lambda h, q, a: {"h": q - a * h}, states=["h"], inputs=["q"], parameters={"a": 1})


def filled(flow=1, **options):
    return simulate(
        TANK, OpenLoop(flow, sample_time=1), duration=4, initial_state=0, initial_input=0, **options
    )


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"model": TANK.with_parameters(a=2)}, "with the same model"),
        ({"model": Model(lambda X, q: {"X": q}, states=["X"], inputs=["q"])}, "lacks X"),
        ({"model": Model(lambda p, q: {"h": p + q}, states=["h"], inputs=["p", "q"])}, "one input"),
        ({"best": filled(batches=2)}, "one whole batch"),
        ({"best": filled(0)}, "above zero"),
        ({"input_bounds": (0, None)}, "two different numbers"),
        ({"maximise": "q"}, "maximise must be one of 'h'"),
        ({"stages": 0}, "stages"),
    ],
)
def test_a_game_that_cannot_be_scored_is_refused(changes, complaint):
    settings = {"model": TANK, "best": filled(), "maximise": "h", "input_bounds": (0, 1)}
    with pytest.raises(SettingsError, match=complaint):
        play(**settings | changes, caption="A tank.", alt="A tank.")


def test_an_operation_that_the_browser_lacks_is_named():
    with pytest.raises(SettingsError, match="uses erf"):
        rates_in_javascript(Model(lambda h, q: {"h": ca.erf(h)}, states=["h"], inputs=["q"]))
