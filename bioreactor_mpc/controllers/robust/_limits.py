"""The bounds as an ellipsoid sees them, and the error that says which of them it cannot keep."""

from __future__ import annotations

import numpy as np

from ..._checks import Array
from ..._errors import InfeasibleError
from ..._interfaces import Observation, input_name, output_name
from .._bounds import SIDES

_LAST_GAIN = 'After a first certified sample, fallback="last-gain" carries on uncertified.'


def room(bounds: Array, centre: Array) -> Array:
    """The distance from the centre to the nearer bound, of a pair with lower above upper."""
    return np.minimum(centre - bounds[0], bounds[1] - centre)


def out_of_bounds(
    blamed: list[int], bounds: Array, centre: Array, heading: Array, share: float, seen: Observation
) -> InfeasibleError:
    """The error for the signals at `blamed`, among the inputs and then the outputs.

    They come to rest at `centre`, stand at `heading` from it next, and need `share` times their
    room. The share is infinite if they would come to rest outside.
    """
    inputs, named, notes = len(seen.previous_input), [], []
    for index in blamed:
        below, above = centre[index] - bounds[0, index], bounds[1, index] - centre[index]
        ahead = int(heading[index] > 0)
        side = ahead if np.isclose(below, above, rtol=1e-9, atol=0) else int(above < below)
        if index < inputs:
            name, setting, now = input_name(seen, index), "input_bounds", np.nan
        else:
            name, setting = output_name(seen, index - inputs), "output_bounds"
            now = seen.measurement[index - inputs]
        named.append(f"the {SIDES[side]} bound {bounds[side, index]:g} on {name} ({setting})")
        if now < bounds[0, index] or now > bounds[1, index]:
            notes.append(f" {name} starts outside, at {now:.6g}.")
        if side != ahead and np.isfinite(share):
            notes.append(f" The ellipsoid is symmetric, so the nearer bound on {name} counts.")
    if np.isfinite(share):
        cause = "no invariant ellipsoid holds this state within"
        advice = f"Allow over {share:.4g} times the room, or start nearer to the operating point."
    else:
        cause, advice = "the estimated disturbance alone breaks", "Widen the bounds."
    return InfeasibleError(
        f"the LMIs are infeasible: {cause} {' and '.join(named)}.{''.join(notes)}",
        f"{advice} {_LAST_GAIN}",
    )
