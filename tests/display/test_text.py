"""Names, units and labels stay text, and a signal with gaps stays in sight."""

from html import escape
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from markdown_it import MarkdownIt
from matplotlib.backends.backend_agg import FigureCanvasAgg
from mdit_py_plugins.dollarmath import dollarmath_plugin

from bioreactor_mpc import simulate
from bioreactor_mpc.controllers import PI
from bioreactor_mpc.display import Curve, Panel, Table, draw, panels, save
from bioreactor_mpc.models import Model
from bioreactor_mpc.papers import Claim, Ledger, Verdict

AWKWARD = ["profit in $ ($/h)", "$_{x$", "_base", "<b>x</b>", r"\(a\) \[b\]", "$$x$$", "&lt; & 5 %"]
MARKDOWN = MarkdownIt("commonmark").enable(["table", "strikethrough"]).use(dollarmath_plugin)


def drawn_words(fig, path):
    """Each whole text of the picture. Maths would come letter by letter."""
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        save(fig, path / "figure.svg")
    texts = ElementTree.parse(path / "figure.svg").iterfind(".//{*}text")
    return [text.text for text in texts]


@pytest.mark.parametrize("text", [*AWKWARD, "$x$"])
def test_every_label_of_a_run_is_drawn_as_it_is_written(text, tmp_path):
    units = {"t": text, "h": text}
    tank = Model(lambda h, q: {"h": q - h}, states=["h"], inputs=["q"], units=units)
    pi = PI(gain=1, integral_time=1, sample_time=1)
    run = simulate(tank, pi, duration=3, reference=1, initial_state=0, initial_input=0)
    fig = draw(panels({text: run, 0: run}, "h", labels={"h": text}, events={1: text}))
    words = drawn_words(fig, tmp_path)
    assert {f"time ({text})", f"{text} ({text})"} <= set(words) and words.count(text) == 2
    legend = fig.axes[0].get_legend()
    assert [entry.get_text() for entry in legend.get_texts()] == [text, "0", "reference"]


def test_a_dollar_that_was_escaped_for_matplotlib_is_one_sign(tmp_path):
    assert "$ or $" in drawn_words(draw(Panel([], ylabel=r"\$ or \$")), tmp_path)


def cell(table, column=0):
    """The HTML that Markdown makes of a cell in the first row."""
    row = MARKDOWN.render(table._repr_markdown_()).split("<tbody>")[1]
    return row.split("<td")[column + 1].partition(">")[2].partition("</td>")[0]


@pytest.mark.parametrize(
    "text",
    [
        *AWKWARD,
        *("$5-$10", "US$/kg or US$/h", "cost ($) and gain ($)", "$<b>x</b>$", "<!-- x -->"),
        *("_base_", "__init__", "kg*m*s", "m**2 s**2", "S*, X*", "~~5~~", "it`s", "a | b", r"a\|b"),
        *("[S](g/L)", "![x](x.png)", r"C:\runs\_new\*", "end\\"),
    ],
)
def test_a_cell_is_shown_as_it_is_written(text):
    shown = cell(Table(["name"], [(text,)]))
    assert shown.replace("<span>", "").replace("</span>", "") == escape(text, quote=False)


@pytest.mark.parametrize(
    "text",
    [
        *("$S_f$ (g/L)", r"$\lambda$, $\mu$ (or $K$, $d$)", "CO$_2$", "$a<b$", "$x^*$ and $y^*$"),
        *("`K_S` < 1", "`<b>`", "**yes**, *or* not", "**[A tank](tank.ipynb)**. A & B", "q_1"),
    ],
)
def test_maths_code_emphasis_and_links_are_left_to_markdown(text):
    assert cell(Table(["name"], [(text,)])) == MARKDOWN.renderInline(text)


def test_a_ledger_keeps_its_badge_and_no_other_html():
    values = dict.fromkeys(("id", "published", "computed", "tolerance", "note"), "")
    table = Ledger([Claim(statement="<b>", verdict=Verdict.DIFFERS, **values)]).summary()
    assert cell(table, 1) == "&lt;b&gt;"
    assert cell(table, 2) == '<span class="verdict differs"><strong>differs</strong></span>'


@pytest.mark.parametrize("style", ["line", "stairs", "points"])
def test_samples_between_gaps_leave_ink_where_they_are(style):
    y = np.full(101, np.nan)
    y[[0, 30, 60, 61, 100]] = 1, 3, 2, 2, 4
    fig = draw(Panel([Curve(np.arange(101), y, style=style, colour="#ff0000")]))
    FigureCanvasAgg(fig).draw()
    pixels = np.asarray(fig.canvas.buffer_rgba())[::-1]
    for x, height, inked in [(0, 1, 1), (30, 3, 1), (100, 4, 1), (15, 2, 0)]:
        column, row = fig.axes[0].transData.transform((x, height)).astype(int)
        assert (tuple(pixels[row, column, :3]) == (255, 0, 0)) == inked
