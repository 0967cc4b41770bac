"""A paper's scenario: every value with its unit and its origin."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from random import Random
from typing import Any, Literal, Self

from .. import _checks
from .._errors import SettingsError
from ..display import Table
from ._ranges import Between, OneOf

Origin = Literal["paper", "corrected", "assumed", "calibrated"]
_ORIGINS = ("paper", "corrected", "assumed", "calibrated")


def parameter(
    default: Any,
    unit: str,
    origin: Origin,
    meaning: str,
    check: Callable[[str, Any], Any] = _checks.positive,
    *,
    plausible: Between | OneOf | None = None,
) -> Any:
    """A field of a scenario; see `Parameters`.

    Parameters
    ----------
    default : float, int, str or tuple of float
        The value in the reconstructed setting.
    unit, meaning : str
        For the table of values.
    origin : {"paper", "corrected", "assumed", "calibrated"}
        A calibrated value was chosen with one of the paper's results in view.
    check : callable
        Takes the field's name and the value, or each entry of a tuple in turn, and returns it or
        raises `SettingsError`. By default the value must be a number above zero.
    plausible : Between or OneOf, optional
        What else the authors could have used. A survey draws from it.
    """
    _checks.choice("origin", origin, _ORIGINS)
    notes = {"unit": unit, "origin": origin, "meaning": meaning, "check": check}
    return field(default=default, metadata=notes | {"plausible": plausible})


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """Base class of the scenarios: frozen dataclasses whose fields are made by `parameter`."""

    def __post_init__(self) -> None:
        for item in fields(self):
            value, check = getattr(self, item.name), item.metadata["check"]
            if not isinstance(item.default, tuple):
                object.__setattr__(self, item.name, check(item.name, value))
                continue
            if not hasattr(value, "__len__") or len(value) != len(item.default):
                raise SettingsError(
                    f"{item.name} must hold {len(item.default)} numbers, not {value!r}."
                )
            object.__setattr__(self, item.name, tuple(check(item.name, v) for v in value))

    def table(self, *origins: Origin) -> Table:
        """The values, or only those of the given origins, with unit, origin and meaning."""
        rows = []
        for item in fields(self):
            value, notes = getattr(self, item.name), item.metadata
            origin = notes["origin"] if value == item.default else "changed"
            if not origins or notes["origin"] in origins:
                values = value if isinstance(value, tuple) else (value,)
                text = ", ".join(v if isinstance(v, str) else f"{v:g}" for v in values)
                amount = _with_unit(text, notes["unit"])
                rows.append((f"`{item.name}`", amount, origin, notes["meaning"]))
        return Table(["Name", "Value", "Origin", "Meaning"], rows)

    def ranges(self) -> Table:
        """The values that a survey draws, each with its plausible range and the reason for it."""
        units = {item.name: item.metadata["unit"] for item in fields(self)}
        rows = [
            (f"`{name}`", _with_unit(str(span), units[name]), span.reason)
            for name, span in self._plausible().items()
        ]
        return Table(["Name", "Plausible", "Why"], rows)

    def _plausible(self) -> dict[str, Between | OneOf]:
        spans = {item.name: item.metadata["plausible"] for item in fields(self)}
        return {name: span for name, span in spans.items() if span is not None}

    def _drawn(self, seed: int, number: int) -> dict[str, Any]:
        """The values of one draw. Each has a stream of its own, so no range disturbs another."""
        return {
            name: span._draw(Random(f"{seed} {number} {name}"), getattr(self, name))
            for name, span in self._plausible().items()
        }

    def with_text(self, changes: Mapping[str, str]) -> Self:
        """A copy with values read from text, as ``--set`` and a survey's table give them."""
        defaults = {item.name: item.default for item in fields(self)}
        _checks.known("--set", changes, defaults)
        return replace(self, **{k: _parse(k, text, defaults[k]) for k, text in changes.items()})


def _with_unit(amount: str, unit: str) -> str:
    """Such as "1 per h", since "1 1/h" reads like a fraction."""
    return f"{amount} {'per ' + unit[2:] if unit.startswith('1/') else unit}".rstrip()


def _parse(name: str, text: str, default: Any) -> Any:
    try:
        if isinstance(default, tuple):
            return tuple(float(part) for part in text.split(","))
        return type(default)(text)
    except ValueError:
        wanted = {tuple: "numbers separated by commas", int: "a whole number"}
        raise SettingsError(
            f"{name} must be {wanted.get(type(default), 'a number')}, not {text!r}."
        ) from None
