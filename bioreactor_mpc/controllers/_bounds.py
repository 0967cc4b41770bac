"""What the controllers have in common about bounds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array, Bounds
from .._errors import InfeasibleError, SettingsError, SolverError
from .._interfaces import Observation, input_name
from ..solvers import ill_conditioned

SIDES = ("lower", "upper")


def scalar_bounds(name: str, value: Bounds | None) -> tuple[float, float]:
    """The checked bounds of one signal."""
    lower, upper = _checks.bounds(name, value, 1)
    return lower.item(), upper.item()


def checked_move_bounds(value: Bounds | None, size: int) -> tuple[Array, Array]:
    """The checked bounds of the moves, which must let each input stay where it is."""
    lower, upper = _checks.bounds("move_bounds", value, size)
    if (lower > 0).any() or (upper < 0).any():
        raise SettingsError(f"move_bounds must allow the input to rest, unlike {value}.")
    return lower, upper


def require_return(
    previous: float | Array, inputs: ArrayLike, moves: ArrayLike, seen: Observation | None = None
) -> None:
    """Refuse an input that one move cannot bring within its bounds. Both bounds are pairs."""
    bounds, (fall, rise) = np.reshape(inputs, (2, -1)), np.reshape(moves, (2, -1))
    for side, index in np.argwhere([previous + rise < bounds[0], previous + fall > bounds[1]]):
        name = f"input {index + 1}" if seen is None else input_name(seen, index)
        raise InfeasibleError(
            f"{name} lies further outside input_bounds than move_bounds can bring it back: it "
            f"starts at {np.ravel(previous)[index]:g}, and its {SIDES[side]} bound is "
            f"{bounds[side, index]:g}.",
            "Start within the bounds, or allow larger moves.",
        ) from None


class Limited(NamedTuple):
    """What a message says of a bounded signal."""

    setting: str
    name: str
    bounds: Sequence[float]
    now: float = np.nan


def infeasible(conflict: Sequence[tuple[int, int]], signals: Sequence[Limited]) -> SolverError:
    """The error for a plan that these sides of these signals, and no fewer, rule out."""
    broken, causes, starts = [], [], []
    for index, side in conflict:
        setting, name, bounds, now = signals[index]
        if setting in ("input_bounds", "move_bounds"):
            causes.append(f"the {SIDES[side]} bound {bounds[side]:g} on {name} ({setting})")
            continue
        side_name, where = SIDES[side], ("above", "below")[side]
        broken.append((setting, f"{name} at or {where} its {side_name} bound {bounds[side]:g}"))
        if now > bounds[1] if side else now < bounds[0]:
            starts.append(f" {name} starts outside, at {now:.6g}.")
    if not broken:
        return ill_conditioned()
    settings, wishes = zip(*broken, strict=True)
    reason = f", given {' and '.join(causes)}" if causes else ", however large the moves"
    which = "one of these bounds" if len(conflict) > 1 else "this bound"
    return InfeasibleError(
        f"no input keeps the prediction within {' and '.join(dict.fromkeys(settings))}: it cannot "
        f"hold {' and '.join(wishes)}{reason}.{''.join(starts)}",
        f'Widen {which}, or pass fallback="soften".',
    )
