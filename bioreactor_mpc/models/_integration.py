"""Advancing a model where its quick integrator fails, and saying why it cannot be."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .._checks import Array
from .._errors import DivergenceError

_MOST_STEPS = 5000
_ADVICE = "Start and stay where the equations hold, or guard the division, root or logarithm."


def patiently(
    rates: Callable[[Array, float], Array], state: Array, size: Array, duration: float
) -> tuple[Array, float]:
    """The last state that SciPy can reach, and the time of it.

    It needs no exact Jacobian, so it passes a point such as an empty tank's, where that is
    infinite. The explicit method takes kinks, and the other stiffness.
    """
    from scipy.integrate import LSODA, RK45

    best = state, 0.0
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for method in (RK45, LSODA):
            if not np.isfinite(rates(state, 0.0)).all():
                break
            solver = method(
                lambda t, x: rates(x, t), 0, state, duration, rtol=1e-8, atol=1e-9 * size
            )
            for _ in range(_MOST_STEPS):
                solver.step()
                if solver.status == "failed" or not np.isfinite(rates(solver.y, solver.t)).all():
                    break
                if solver.t > best[1]:
                    best = solver.y.copy(), solver.t
                if solver.status == "finished":
                    return best[0], duration
    return best


def undefined(
    evaluate: Callable[[Array], Array], signals: Mapping[str, float], results: Sequence[str]
) -> DivergenceError | None:
    """The error that names the first of the `results` that is not finite, and the signal at fault.

    That signal is found by trying which one, if it were positive, would mend the result.
    """
    values = np.array([*signals.values()])
    if (finite := np.isfinite(evaluate(values))).all():
        return None
    row = int(finite.argmin())
    trials = np.where(np.eye(len(values), dtype=bool), np.abs(values) * 1.5 + 0.1, values)
    at_fault = [
        name
        for name, trial in zip(signals, trials, strict=True)
        if np.isfinite(evaluate(trial)[row])
    ]
    suspects = [name for name in at_fault if signals[name] <= 0] or at_fault or list(signals)
    where = ", ".join(f"{name} = {signals[name]:.6g}" for name in suspects)
    return DivergenceError(f"{results[row]} is not finite at {where}.", _ADVICE)


def stopped(
    names: Sequence[str], state: Array, rates: Array, size: Array, time: float
) -> DivergenceError:
    """The error for an integration that got to `state` at `time`, and no further."""
    with np.errstate(all="ignore"):
        vanished = (np.abs(state) < 1e-6 * size) & (rates < 0)
        fastest = int(np.nan_to_num(np.abs(rates) / size, nan=np.inf).argmax())
    events = [f"{name} reaches zero" for name, gone in zip(names, vanished, strict=True) if gone]
    if abs(state[fastest]) > 1e3 * size[fastest]:
        events.append(f"{names[fastest]} grows without limit")
    at = f"{names[fastest]} is {state[fastest]:.6g} and changes at the rate {rates[fastest]:.3g}"
    return DivergenceError(
        f"the model's equations cannot be integrated beyond {time:.3g} time units into this "
        f"sample, where {' and '.join(events) or at}.",
        _ADVICE
        if vanished.any() or not events
        else "The model is unstable there: bound the inputs.",
    )
