"""Beat the optimiser: the reader shapes a batch's input, and the browser simulates it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _checks
from .._checks import Array, Bounds
from .._errors import SettingsError
from ..controllers import EconomicNMPC, OpenLoop
from ..models import Model
from ..simulation import Run, simulate
from ._draw import draw
from ._javascript import rates_in_javascript
from ._panels import panels
from ._show import Picture, words

_NOTCHES = 100  # of a slider, from one bound to the other
_FIRST_NOTCH = 10


def play(
    model: Model,
    best: Run,
    *names: str,
    maximise: str,
    input_bounds: Bounds,
    caption: str,
    alt: str,
    stages: int = 10,
    labels: Mapping[str, str] | None = None,
) -> None:
    """Show a game: shape a batch's input with sliders, and score against the best recipe.

    The browser simulates each setting at once, with equations that are written out from `model`,
    so the game needs no kernel. It tells the reader what a steady input and the sliders can
    reach. The PDF shows the opening setting beside the best recipe.

    Parameters
    ----------
    model : Model
        With one input.
    best : Run
        The recipe to beat, as from `EconomicNMPC.recipe`. Its first row gives the initial state,
        and its last row the end of the batch and the score that counts as 100%.
    *names : str
        The states to plot; by default only the one to maximise.
    maximise : str
        The state whose final value is the score.
    input_bounds : pair of float
        The two ends of each slider.
    caption, alt : str
        As for `show`. They stand by the still picture too.
    stages : int
        The number of sliders. Each holds the input over an equal part of the batch.
    labels : mapping, optional
        For any signal, the words on its axis.

    Examples
    --------
    >>> from bioreactor_mpc.controllers import EconomicNMPC
    >>> from bioreactor_mpc.models import protein_reactor
    >>> plant = protein_reactor()
    >>> best = EconomicNMPC(plant, sample_time=0.5, horizon=30, final_profit=lambda Pm: Pm,
    ...                     input_bounds=(0, 2)).recipe([0, 0, 1, 5, 1])
    >>> play(plant, best, "S", "X", "Pm", maximise="Pm", input_bounds=(0, 2),
    ...      labels={"F": "feed", "S": "glucose", "X": "cells", "Pm": "protein"},
    ...      caption="Feed the batch.", alt="Two feeds, and what each yields.")
    [Two feeds, and what each yields.]
    Feed the batch.
    """
    caption, alt = words("caption", caption), words("alt", alt)
    game = _Game(model, best, maximise, input_bounds, _checks.count("stages", stages))
    shown = [
        *model.inputs,
        *(_checks.choice("names", n, model.states) for n in names or [maximise]),
    ]
    opening = game.run(np.full(len(best) - 1, game.levels[_FIRST_NOTCH]))
    runs = {f"a first try: {game.share(opening):.1%}": opening, "the optimiser: 100%": best}
    still = panels(runs, *shown, labels=labels)
    data = game.data() | {
        "axes": [still[0].xlabel, *(panel.ylabel for panel in still)],
        "shown": [model.states.index(name) for name in shown[1:]],
        "unit": model.units.get(model.inputs[0], ""),
        "timeUnit": model.units.get("t", ""),
        "alt": alt,
    }
    narrow = [replace(panel, ylabel=panel.ylabel.replace(" (", "\n(")) for panel in still]
    picture = Picture(draw(narrow, height=1 + 1.1 * len(still)), alt)
    picture.publish(caption, {"text/html": _html(data)})


class _Game:
    """The batch, and the scores to measure a player's against."""

    def __init__(self, model: Model, best: Run, maximise: str, bounds: Bounds, stages: int) -> None:
        _checks.instance("model", model, Model)
        _checks.instance("best", best, Run)
        if len(model.inputs) != 1:
            raise SettingsError(f"model must have one input, not {len(model.inputs)}.")
        if missing := [name for name in (*model.states, *model.inputs) if name not in best]:
            raise SettingsError(f"best must be a run of model, but lacks {', '.join(missing)}.")
        if len(best) < 2 or best.t[0] != 0 or (np.diff(best.t) < 0).any():
            raise SettingsError("best must be one whole batch, from t = 0.")
        (lower,), (upper,) = _checks.bounds("input_bounds", bounds, 1)
        if not 0 < upper - lower < np.inf:
            raise SettingsError(f"input_bounds must be two different numbers, not {bounds!r}.")
        self.model, self.best, self.stages = model, best, stages
        self.maximise = _checks.choice("maximise", maximise, model.states)
        self.levels = np.linspace(lower, upper, _NOTCHES + 1)
        self.start = np.array([best[name][0] for name in model.states])
        self.recipe = best[model.inputs[0]][:-1]
        if not best[maximise][-1] > 0:
            raise SettingsError(f"best must end with {maximise} above zero, to score against.")
        if abs((replayed := self.share(self.run(self.recipe))) - 1) > 1e-4:
            raise SettingsError(
                f"best must be a run of model, but there its inputs give {replayed:.2%} of its "
                f"{maximise}. Make the recipe with the same model."
            )

    def run(self, inputs: Array) -> Run:
        """The batch with each input held for an equal part of it."""
        hold, held = self.best.t[-1] / len(inputs), np.append(inputs, inputs[-1])
        return simulate(
            self.model,
            OpenLoop(lambda t: held[round(t / hold)], sample_time=hold),
            duration=len(held) * hold,
            initial_state=self.start,
            initial_input=held[0],
        )

    def share(self, run: Run) -> float:
        return float(run[self.maximise][-1] / self.best[self.maximise][-1])

    def best_notches(self) -> NDArray[np.intp]:
        """The optimiser's answer when it has only the sliders, rounded to their notches."""
        planned = EconomicNMPC(
            self.model,
            sample_time=self.best.t[-1] / self.stages,
            horizon=self.stages,
            final_profit=lambda **signals: signals[self.maximise],
            input_bounds=(self.levels[0], self.levels[-1]),
        ).recipe(self.start)[self.model.inputs[0]]
        return np.abs(planned[:-1, None] - self.levels).argmin(axis=1)

    def data(self) -> dict[str, Any]:
        """What ``_game.js`` needs. It works out every score itself, but for the 100%."""
        return {
            "rates": rates_in_javascript(self.model),
            "start": self.start.tolist(),
            "sizes": [float(np.abs(self.best[name]).max()) or 1.0 for name in self.model.states],
            "duration": float(self.best.t[-1]),
            "levels": self.levels.tolist(),
            "opening": _FIRST_NOTCH,
            "bestNotches": self.best_notches().tolist(),
            "recipe": self.recipe.tolist(),
            "scored": self.model.states.index(self.maximise),
            "target": float(self.best[self.maximise][-1]),
        }


def _html(data: dict[str, Any]) -> str:
    """The game with its own script and styles, as a notebook's output must be."""
    script, style = (
        Path(__file__).with_suffix(suffix).read_text(encoding="utf-8") for suffix in (".js", ".css")
    )
    settings = escape(json.dumps(data | {"style": style}, allow_nan=False))
    # The second attribute keeps JupyterLab from taking the arrow keys for itself.
    return (
        f'<batch-game data-game="{settings}" data-lm-suppress-shortcuts="true"></batch-game>'
        f"<script>{script}</script>"
    )
