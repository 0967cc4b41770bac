"""Beat the optimiser, in a browser: its arithmetic against the package's, and its controls."""

import re

import casadi as ca
import IPython
import IPython.display
import numpy as np
import pytest

from bioreactor_mpc import simulate
from bioreactor_mpc.controllers import EconomicNMPC, OpenLoop
from bioreactor_mpc.display import _javascript, play
from bioreactor_mpc.models import Model, protein_reactor

PLANT, START = protein_reactor(), [0, 0, 1, 5, 1]


def page_of(model, best, **settings):
    """The game as a notebook would be handed it."""
    seen = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(IPython, "get_ipython", object)
        patch.setattr(IPython.display, "display", lambda data, **_: seen.append(data))
        play(model, best, caption="A game.", alt="A game.", **settings)
    return '<meta charset="utf-8"><link rel="icon" href="data:,">' + seen[0]["text/html"]


@pytest.fixture(scope="module")
def best():
    return EconomicNMPC(
        PLANT, sample_time=0.5, horizon=30, final_profit=lambda Pm: Pm, input_bounds=(0, 2)
    ).recipe(START)


@pytest.fixture(scope="module")
def protein_game(best):
    return page_of(PLANT, best, maximise="Pm", input_bounds=(0, 2))


@pytest.fixture
def opened(visit, tmp_path):
    def open_game(html):
        (tmp_path / "game.html").write_text(html, encoding="utf-8")
        return visit(tmp_path.as_uri(), "game.html", width=400).locator("batch-game")

    return open_game


def batch(feeds):
    recipe = OpenLoop(lambda t: feeds[min(round(t / 1.5), 9)], sample_time=1.5)
    return simulate(PLANT, recipe, duration=16.5, initial_state=START, initial_input=0)


def score(game):
    return float(game.get_by_role("status").inner_text().removesuffix("%"))


def feeds(game):
    sliders = game.get_by_role("slider").all()
    return [float(slider.get_attribute("aria-valuetext").split()[0]) for slider in sliders]


def test_the_browser_and_the_package_agree_at_any_setting(opened, protein_game, best):
    game = opened(protein_game)
    extremes = [[0] * 10, [100] * 10, [0, 100] * 5, [0] * 9 + [100], [100] + [0] * 9]
    for notches in [*extremes, *np.random.default_rng(0).integers(0, 70, (5, 10)).tolist()]:
        states = game.evaluate("(game, notches) => (game.set(notches), game.states)", notches)
        run = batch(np.array(notches) / 50)
        expected = np.column_stack([run[name] for name in PLANT.states])
        np.testing.assert_allclose(states[::12], expected, rtol=1e-5, atol=1e-6)
        assert score(game) == pytest.approx(100 * run["Pm"][-1] / best["Pm"][-1], abs=0.051)


def test_every_operation_means_in_the_browser_what_it_does_in_casadi(tab):
    def equations(a, b, u, t, **others):
        names = "exp expm1 log log1p sqrt sin cos tan asin acos atan sinh cosh tanh"
        rates = [getattr(ca, name)(a) for name in names.split()]
        rates += [f(b) for f in (ca.sign, ca.floor, ca.ceil, ca.fabs)]
        rates += [a + b, a - u, a * t, b / a, -b, 1 / a, 2 * b, b * b, a**b, a**-0.3]
        rates += [ca.fmin(a, b), ca.fmax(a, b), ca.if_else(a < b, u, t), 1.0 * (a <= b), -1e-7]
        return dict(zip(states, rates, strict=True))

    states = ["a", "b", *(f"x{n}" for n in range(31))]
    model = Model(equations, states=states, inputs=["u"])
    body = _javascript.rates_in_javascript(model)
    for a, b in [(0.3, -1.7), (0.6, 2.4), (0.5, 0.5)]:
        x = [a, b, *[0] * 31]
        theirs = tab.evaluate(f"([x, u, t]) => {{{body}}}", [x, [5], 7])
        np.testing.assert_allclose(theirs, model.rates(x, 5, time=7), rtol=1e-12)


def test_keys_and_the_pointer_move_one_bar_each(opened, protein_game):
    game = opened(protein_game)
    opening, tab = score(game), game.page
    for key in ("Tab", "Tab", "ArrowUp", "PageUp", "Tab", "Home"):
        tab.keyboard.press(key)
    assert feeds(game) == [0.2, 0.42, 0, *[0.2] * 7] and score(game) != opening
    bar = game.locator(".stage").last
    box = bar.bounding_box()
    bar.click()
    assert feeds(game)[-1] == pytest.approx(1, abs=0.021)
    tab.mouse.down()
    tab.mouse.move(box["x"] - 100, box["y"] - 20)
    tab.mouse.up()
    assert feeds(game)[3:] == [*[0.2] * 6, 2]
    game.get_by_role("button", name="Start again").press("Enter")
    assert score(game) == opening
    assert tab.evaluate("document.documentElement.scrollWidth") <= 400


def test_the_best_recipe_stays_hidden_until_asked_for_and_the_stated_scores_are_true(
    opened, protein_game, best
):
    game = opened(protein_game)
    steady, reach = map(float, re.findall(r"([\d.]+)%", game.locator(".par").inner_text()))
    harvests = [batch([feed] * 10)["Pm"][-1] for feed in np.linspace(0, 2, 21)]
    assert steady == pytest.approx(100 * max(harvests) / best["Pm"][-1], abs=0.3)
    recipe = game.locator(".feed .best")
    assert not recipe.is_visible()
    game.get_by_role("button", name="Show the best recipe").press("Enter")
    assert recipe.is_visible()
    heights = [float(point.split(",")[1]) for point in recipe.get_attribute("points").split()]
    np.testing.assert_allclose(2 - 2 * np.array(heights[::2]), best["F"][:-1], atol=1e-9)
    game.get_by_role("button", name="Solve it").press("Enter")
    assert steady < score(game) == reach < 100
    assert reach == pytest.approx(100 * batch(feeds(game))["Pm"][-1] / best["Pm"][-1], abs=0.051)


def test_equations_that_blow_up_get_no_score(opened, protein_game):
    game = opened(protein_game)
    game.evaluate("(game) => { game.rates = (x) => x.map((value) => value ** 2) }")
    game.get_by_role("slider").first.press("End")
    assert game.get_by_role("status").inner_text() == "No score"
