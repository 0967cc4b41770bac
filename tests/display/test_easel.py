import io
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from matplotlib.image import imread
from PIL import Image

from bioreactor_mpc.display import Curve, Panel, draw
from bioreactor_mpc.display._easel import Easel
from bioreactor_mpc.display._style import DPI, render

X = np.linspace(0, 1, 5)


def panel(top, *labels, end=1, **options):
    curves = [Curve(end * X, top * X ** (i + 1), label=text) for i, text in enumerate(labels)]
    return Panel(curves, xlim=(0, end), ylim=(top / 3, top), **{"ylabel": "y", **options})


STACKS = [
    [panel(1, "plant", xlabel="time", events={0.2: "step"}), panel(1, "", xlabel="time")],
    [panel(-0.00123, "", end=15000, bounds=(-0.001, None)), panel(4e7, "", end=15000)],
    [panel(5, *(f"a long label, number {n}" for n in range(5))), panel(1, "other")],
    [panel(1, "", ylabel="on two\nlines", events={0.9: "a late event"}), panel(1, "")],
    [panel(9, "a", log=True, xlabel="batch"), panel(1, "b", xlabel="time\n(s)")],
    [panel(9e5, "a", log=True, xlabel="batch"), panel(1, "", xlabel="time")],
    [panel(1, "")],
]


def with_other_data(old):
    gappy = [1, np.nan, 1, 1, 1]
    return replace(old, curves=[replace(c, y=c.y[::-1] * gappy) for c in old.curves])


def with_other_range(old):
    return replace(old, ylim=(old.ylim[0], 1.04 * old.ylim[1]))


def pixels(png):
    return imread(io.BytesIO(png))


def test_a_picture_keeps_nothing_of_those_before_it():
    easel = Easel()
    for stack in STACKS:
        for shown in (stack, [*map(with_other_data, stack)], [*map(with_other_range, stack)]):
            again = easel.png(shown, quickly=True)
            np.testing.assert_array_equal(pixels(again), pixels(Easel().png(shown)))


@pytest.mark.parametrize("stack", STACKS[:2])
@pytest.mark.parametrize("changed", [with_other_data, with_other_range])
def test_what_is_drawn_over_a_kept_layer_looks_as_matplotlib_would_draw_it(stack, changed):
    easel, whole = Easel(), io.BytesIO()
    easel.png(stack)
    ours = easel.png([*map(changed, stack)])
    for artist in easel.figure.findobj():
        artist.set_animated(False)
    easel.figure.savefig(whole, dpi=DPI)
    np.testing.assert_array_equal(pixels(ours), pixels(whole.getvalue()))


@pytest.mark.parametrize("stack", STACKS)
def test_no_word_is_cut_off_or_runs_into_another_panel(stack):
    easel = Easel()
    easel.png(stack)
    fig = easel.figure
    boxes = [ax.get_tightbbox() for ax in fig.axes]
    assert all(fig.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    for ax in fig.axes:
        label = ax.yaxis.label.get_window_extent()
        ticks = ax.get_yticklabels(which="both")
        assert not any(label.overlaps(tick.get_window_extent()) for tick in ticks)


def test_a_png_has_the_pixels_that_matplotlib_would_save():
    ours, theirs, saved = draw(STACKS[0]), draw(STACKS[0]), io.BytesIO()
    theirs.savefig(saved, dpi=DPI)
    np.testing.assert_array_equal(pixels(render(ours, "png")), pixels(saved.getvalue()))
    assert ours.dpi == theirs.dpi


def test_a_png_is_sound_and_states_its_resolution():
    with Image.open(io.BytesIO(Easel().png(STACKS[0]))) as picture:
        assert picture.info["dpi"] == pytest.approx((DPI, DPI), abs=0.02)
        picture.verify()  # every checksum
