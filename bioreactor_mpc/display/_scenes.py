"""What an explorer shows at each setting of its sliders, whichever face shows it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from .. import _checks
from .._errors import RunError, SettingsError
from ._easel import Easel
from ._panels import Panel, has_few_points, with_bounds, with_lone_samples
from ._style import figure, render

_Range = tuple[float, float]
_MARGIN = 0.05
_MOST_GROWTH = 4.0  # of an axis, for the sake of other settings


@dataclass(frozen=True)
class Slider:
    """The values that one argument of an explorer can take.

    Parameters
    ----------
    values : sequence of numbers or of str
        At least two, in the order of the slider's stops.
    start : optional
        The value at first, and in the PDF's still figure; by default the first.
    label : str
        Plain text, with the unit in brackets; by default the argument's name.

    Examples
    --------
    >>> Slider([5, 10, 20], start=10, label="Horizon (samples)").values
    (5, 10, 20)
    """

    values: Sequence[Any]
    _: KW_ONLY
    start: Any = None
    label: str = ""

    def __post_init__(self) -> None:
        if isinstance(self.values, str) or not np.iterable(self.values):
            raise SettingsError(f"values must be a list, not {self.values!r}.")
        values = tuple(v.item() if isinstance(v, np.generic) else v for v in self.values)
        object.__setattr__(self, "values", values)
        if not all(isinstance(v, str) or (isinstance(v, Real) and v == v) for v in values):
            raise SettingsError(f"values must be numbers or strings, not {values!r}.")
        if len(set(stops(self))) != len(values) or len(values) < 2:
            raise SettingsError(f"values must be two or more, all different, not {values!r}.")
        wanted = values[0] if self.start is None else self.start
        # By its words, so that 0.3 finds the 0.30000000000000004 of a computed range.
        _checks.choice("start", _stop(wanted), stops(self))
        object.__setattr__(self, "start", values[stops(self).index(_stop(wanted))])


def stops(slider: Slider) -> list[str]:
    """The words beside each stop."""
    return [_stop(value) for value in slider.values]


def _stop(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{float(value):g}"
    return str(value)


@dataclass(frozen=True)
class Scene:
    """The panels and the line of text at one setting. A failed run has its reason and no panels."""

    panels: Sequence[Panel]
    text: str = ""

    @property
    def failed(self) -> bool:
        return not self.panels

    def png(self, easel: Easel, *, quickly: bool = False) -> bytes:
        if not self.failed:
            return easel.png(self.panels, quickly=quickly)
        blank, ax = figure(height=1.5)
        ax.set_axis_off()
        ax.text(0.5, 0.5, "No run to show", ha="center", va="center")
        return render(blank, "png")


def scene(view: Callable[..., Any], values: Mapping[str, Any]) -> Scene:
    """Call the view. Only a RunError is an outcome; any other exception is a bug, and is raised."""
    try:
        result = view(**values)
    except RunError as error:
        return Scene((), f"This run failed: {' '.join(str(error).split())}")
    except Exception as error:
        error.add_note(f"In the explorer, at {dict(values)}.")
        raise
    has_text = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], str)
    shown, text = result if has_text else (result, "")
    stack = [shown] if isinstance(shown, Panel) else shown
    if not (isinstance(stack, Sequence) and stack and all(isinstance(p, Panel) for p in stack)):
        raise SettingsError(
            f"view must return a list of Panels, or that and a line of text, "
            f"but at {dict(values)} it returned a {type(result).__name__}."
        )
    return Scene(stack, text)


class SteadyAxes:
    """Ranges that stay put from one setting to the next, so that it is the curves that move.

    An axis grows to take in each scene that it meets, up to a few times its first span. A scene
    beyond that, such as a run that blows up, stretches the axis only while it is shown.
    """

    def __init__(self) -> None:
        self._ranges: dict[tuple[Any, ...], _Range] = {}
        self._longest: dict[tuple[Any, ...], float] = {}

    def meet(self, scene: Scene) -> None:
        for index, panel in enumerate(scene.panels):
            for key, needed in _needs(index, panel).items():
                if needed is None:
                    continue
                low, high = _union(self._ranges.get(key), needed)
                # A flat first curve says nothing of the scale, so the next one sets it.
                if _flat(low, high) or high - low <= self._longest.setdefault(
                    key, _MOST_GROWTH * (high - low)
                ):
                    self._ranges[key] = low, high

    def fit(self, scene: Scene) -> Scene:
        """The scene with both ranges of every panel fixed."""
        # Large points need a margin, and the panels that share their x axis must stay in line.
        dotted = map(with_lone_samples, scene.panels)
        marked = {panel.xlabel for panel in dotted if any(map(has_few_points, panel.curves))}
        fitted = [self._fit(i, p, marked=p.xlabel in marked) for i, p in enumerate(scene.panels)]
        return replace(scene, panels=fitted)

    def _fit(self, index: int, panel: Panel, *, marked: bool) -> Panel:
        x, y = (_union(self._ranges.get(key), need) for key, need in _needs(index, panel).items())
        x, y = _padded(x, _MARGIN if marked else 0.0), _padded(y, _MARGIN)
        y = (10 ** max(y[0], -300), 10 ** min(y[1], 300)) if panel.log else with_bounds(panel, y)
        return replace(panel, xlim=panel.xlim or x, ylim=panel.ylim or y)


def whole_range(frames: Sequence[Panel]) -> _Range:
    """A range of y that takes in every one of a panel's frames, however wild, and its bounds."""
    values = [np.asarray(curve.y, float) for panel in frames for curve in panel.curves]
    return with_bounds(frames[0], _padded(_union(*map(_extent, values)), _MARGIN))


def _needs(index: int, panel: Panel) -> dict[tuple[Any, ...], _Range | None]:
    """The range of the data along x and along y (in decades, if logarithmic), by axis."""
    x, y = (
        np.concatenate([[], *(np.asarray(getattr(curve, axis), float) for curve in panel.curves)])
        for axis in "xy"
    )
    y = np.log10(y[y > 0]) if panel.log else y
    return {(index, panel.xlabel): _extent(x), (index, panel.ylabel, panel.log): _extent(y)}


def _extent(values: _checks.Array) -> _Range | None:
    finite = np.clip(values[np.isfinite(values)], -1e300, 1e300)
    return (float(finite.min()), float(finite.max())) if finite.size else None


def _union(*ranges: _Range | None) -> _Range:
    ends = [end for item in ranges for end in item or ()] or [0.0, 1.0]
    return min(ends), max(ends)


def _flat(low: float, high: float) -> bool:
    return math.isclose(low, high, rel_tol=1e-6)


def _padded(ends: _Range, margin: float) -> _Range:
    low, high = ends
    pad = _MARGIN * (abs(high) or 1.0) if _flat(low, high) else margin * (high - low)
    return low - pad, high + pad
