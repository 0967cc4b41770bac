import numpy as np
import pytest

from bioreactor_mpc import SettingsError
from bioreactor_mpc.display import COLOURS, Curve, Panel, Table, draw

X = [0.0, 1.0, 2.0]


def test_styles_colours_and_data_reach_the_axes():
    curves = [Curve(X, [1, 2, 4], style="stairs"), Curve(X, X, colour="black"), Curve(X, X)]
    stairs, black, third = draw(Panel(curves)).axes[0].lines
    assert stairs.get_drawstyle() == "steps-post"
    np.testing.assert_array_equal(stairs.get_ydata(), [1, 2, 4])
    shades = [line.get_color() for line in (stairs, black, third)]
    assert shades == [COLOURS["blue"], COLOURS["black"], COLOURS["vermilion"]]


def test_a_near_bound_is_shaded_and_a_far_one_stays_out_of_view():
    (ax,) = draw(Panel([Curve(X, X)], bounds=(-100, 3))).axes
    bottom, top = ax.get_ylim()
    assert bottom > -1 and top > 3
    assert [patch.get_y() for patch in ax.patches] == [3]


def test_labels_of_close_events_do_not_overlap():
    fig = draw(Panel([Curve(X, X)], events={0.1: "acid step", 0.2: "sample 500", 1.5: "end"}))
    fig.draw_without_rendering()
    first, second, third = (text.get_window_extent() for text in fig.axes[0].texts)
    assert not first.overlaps(second) and third.y1 == pytest.approx(first.y1)


def test_a_legend_is_not_repeated():
    first, other = (Panel([Curve(X, X, label=label)]) for label in ("plant", "model"))
    axes = draw([first, first, other]).axes
    assert [ax.get_legend() is not None for ax in axes] == [True, False, True]


@pytest.mark.parametrize(
    ("make", "field"),
    [
        (lambda: Curve(X, [1]), "x and y"),
        (lambda: Curve(X, X, style="wavy"), "style"),
        (lambda: Curve(X, X, colour="mauve"), "colour"),
        (lambda: Panel([], bounds=(2, 1)), "bounds"),
        (lambda: Panel([(X, X)]), "curves"),
        (lambda: Panel([], ylim=(0, np.nan)), "ylim"),
        (lambda: Panel([], xlim=(1, 1)), "xlim"),
        (lambda: Table(["a"], [(1, 2)]), "rows"),
    ],
)
def test_bad_settings_are_named(make, field):
    with pytest.raises(SettingsError, match=field):
        make()


def test_a_cell_cannot_break_its_table():
    assert repr(Table(["a"], [("x | y\nz",)])).splitlines()[2:] == [r"| x \| y z |"]
