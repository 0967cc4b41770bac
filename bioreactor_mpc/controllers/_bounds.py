"""What the controllers have in common about bounds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array, Bounds
from .._errors import InfeasibleError, SettingsError
from ..solvers import ill_conditioned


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


def require_return(previous: float | Array, inputs: ArrayLike, moves: ArrayLike) -> None:
    """Refuse an input that one move cannot bring within its bounds. Both bounds are pairs."""
    (lower, upper), (fall, rise) = np.asarray(inputs), np.asarray(moves)
    if np.any(previous + rise < lower) or np.any(previous + fall > upper):
        raise InfeasibleError(
            "the input lies further outside input_bounds than move_bounds can bring it back.",
            "Start within the bounds, or allow larger moves.",
        ) from None


def require_softening(
    previous: float | Array, inputs: ArrayLike, moves: ArrayLike, soft: Sequence[str], allowed: bool
) -> None:
    """Raise the error that says why a plan is infeasible, unless softening may cure it.

    `inputs` and `moves` are pairs of bounds, and `soft` names the other bounds that were given.
    """
    require_return(previous, inputs, moves)
    if not soft:
        raise ill_conditioned() from None
    if not allowed:
        raise InfeasibleError(
            f"no input within its bounds keeps the prediction within {' and '.join(soft)}.",
            'Widen the bounds, or pass fallback="soften".',
        ) from None
