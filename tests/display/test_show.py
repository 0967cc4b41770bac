import base64
import io

import matplotlib.image
import pytest

from bioreactor_mpc import SettingsError
from bioreactor_mpc.display import Curve, Panel, draw, say, show

RAMP = Panel([Curve([0, 1], [0, 1])])


@pytest.mark.parametrize("subject", [RAMP, [RAMP, RAMP], draw(RAMP)])
def test_a_figure_is_a_picture_with_alt_text_and_then_a_caption(outputs, subject):
    show(subject, caption="It *rises*.", alt="A line.")
    (picture, metadata), (caption, _) = outputs
    pixels = matplotlib.image.imread(io.BytesIO(base64.b64decode(picture["image/png"])))
    assert pixels.std() > 0
    assert metadata["image/png"]["alt"] == "A line."
    assert caption["text/markdown"] == "It *rises*."


def test_indented_prose_does_not_turn_into_a_code_block(outputs):
    say("""
        One.

        Two.
    """)
    assert outputs[0][0]["text/markdown"].strip() == "One.\n\nTwo."


@pytest.mark.parametrize(
    ("subject", "words", "field"),
    [
        (RAMP, {"caption": "", "alt": "A line."}, "caption"),
        (RAMP, {"caption": "It rises.", "alt": " "}, "alt"),
        ([], {"caption": "It rises.", "alt": "A line."}, "panels"),
        (None, {"caption": "It rises.", "alt": "A line."}, "panels"),
    ],
)
def test_what_is_missing_is_named(subject, words, field):
    with pytest.raises(SettingsError, match=field):
        show(subject, **words)
