"""A reader with a stopwatch, in a notebook's kernel, who runs every cell and moves the sliders."""

from __future__ import annotations

import gc
import json
import time
from collections.abc import Callable, Iterator, Sequence

from IPython import get_ipython

_WIDGET = "application/vnd.jupyter.widget-view+json"


class Reader:
    """Made in a cell before the notebook's first."""

    def __init__(self, clock: Callable[[], float] = time.perf_counter) -> None:
        self._clock, self._began = clock, clock()
        self._figures: list[float] = []
        self._widgets: list[str] = []
        get_ipython().display_pub.register_hook(self._see)

    def _see(self, message: dict) -> dict:
        data = message["content"].get("data", {})
        if "image/png" in data:
            self._figures.append(self._clock() - self._began)
        if _WIDGET in data:
            self._widgets.append(data[_WIDGET]["model_id"])
        return message

    def report(self) -> None:
        """Print the seconds to the first figure, to here, and for each move of each explorer."""
        whole = self._clock() - self._began
        from bioreactor_mpc.display._live import LiveExplorer

        live = {item.box.model_id: item for item in gc.get_objects() if type(item) is LiveExplorer}
        moves = [list(self._moves(live[name])) for name in self._widgets if name in live]
        print(json.dumps({"first": self._figures[0], "whole": whole, "moves": moves}))

    def _moves(self, explorer) -> Iterator[float]:
        sliders = list(explorer.sliders.values())
        for setting in _tour([len(slider.options) for slider in sliders]):
            for slider, index in zip(sliders, setting, strict=True):
                if slider.index != index:
                    began = self._clock()
                    slider.index = index
                    yield self._clock() - began
                    if not explorer.picture.value:
                        raise RuntimeError(explorer.text.value)


def _tour(counts: Sequence[int]) -> list[tuple[int, ...]]:
    """Every setting once, each one stop of one slider away from the last."""
    if not counts:
        return [()]
    rest = _tour(counts[1:])
    return [(i, *others) for i in range(counts[0]) for others in rest[:: -1 if i % 2 else 1]]
