"""The integrator behind every simulated plant, and behind the check of every plan."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import casadi as ca
import numpy as np

_Result = TypeVar("_Result")


def integrator(
    ode: Mapping[str, Any],
    times: Any,
    relative: float,
    absolute: float,
    *,
    steps: int = 100_000,
    timed: bool = False,
    stiff: bool = True,
) -> ca.Function:
    """CVODES from time 0 to `times`, silent.

    If the equations are `timed`, its steps stay short, or from rest it would stride over a pulse.
    """
    options: dict[str, Any] = {
        "reltol": relative,
        "abstol": absolute,
        "max_num_steps": steps,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    if timed:
        options["max_step_size"] = np.max(times) / 100
    if not stiff:  # This needs no Jacobian.
        options["nonlinear_solver_iteration"] = "functional"
    return ca.integrator("plant", "cvodes", dict(ode), 0.0, times, options)


def integrated(integrate: Callable[[], _Result]) -> _Result | None:
    """What a call of an integrator returns, or None if it fails."""
    try:
        return integrate()
    except RuntimeError as error:
        if "CV_TOO_MUCH_WORK" in str(error):  # It took all of its steps, and would again.
            return None
    # CasADi reports Ctrl-C as a failure too, but only a true failure happens twice.
    with suppress(RuntimeError):
        integrate()
        raise KeyboardInterrupt
    return None
