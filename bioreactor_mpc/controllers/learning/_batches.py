"""What the controllers that learn from batch to batch have in common."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dposv

from ..._checks import Array
from ..._errors import SolverError
from ..._interfaces import Observation, Plan, all_references, require_samples, single
from ...solvers import solve_qp, within


class BatchFilter(Protocol):
    """Settings from which a filter of whole batches can be started."""

    def start(self) -> Callable[[Array], Array]:
        """A fresh function from a batch, one row a sample, to the filtered batch."""


def batch_reference(seen: Observation, controller: str) -> Array:
    """The reference at each sample of the batch, for a plant with one input and one output."""
    single(seen, controller)
    return all_references(seen)[:, 0]


def sample(seen: Observation, controller: str) -> float:
    """The measurement, for a controller that needs every one."""
    if not math.isfinite(value := seen.measurement.item()):
        require_samples(seen, controller, "Fill the gap, or use BMPC, which predicts through it.")
    return value


def held(values: Array, extra: int) -> Array:
    """`values` with its last row repeated, so that a horizon may pass the end of the batch."""
    return values.take(np.arange(len(values) + extra), axis=0, mode="clip")


def input_costs(horizon: int, change_weight: float, move_weight: float) -> Array:
    """The part of the Hessian that the input's change and its moves contribute."""
    differences = np.eye(horizon) - np.eye(horizon, k=-1)
    return change_weight * np.eye(horizon) + move_weight * differences.T @ differences


def solve_plans(hessian: Array, right: Array) -> Array:
    """The solution of ``hessian @ x = right``, for one system or a stack, with its check."""
    solution = np.empty(right.shape)
    for k in np.ndindex(hessian.shape[:-2]):
        # By Cholesky's method, which even in this loop is quicker than NumPy's solve on a stack.
        _, solution[k], failed = dposv(hessian[k].T, right[k])
        if failed:
            break
    else:
        residual, size = (
            np.einsum("...ij,...ij->...j", part, part)
            for part in (hessian @ solution - right, right)
        )
        if (residual <= 1e-12 * size).all() and np.isfinite(size).all():
            return solution
    raise SolverError(
        "the equations for the best inputs have no accurate solution.",
        "Raise change_weight, or shorten the horizon if the model is unstable.",
    )


def within_bounds(plan: Array, hessian: Array, lower: float, upper: float) -> tuple[Array, str]:
    """The best inputs within the bounds and how they were found, from the best `plan` without."""
    if within(plan, lower, upper):
        return plan, "explicit"
    # Completing the square, the cost is the distance from `plan` in the Hessian's norm.
    size = len(plan)
    shift = solve_qp(hessian, np.zeros(size), np.empty((0, size)), lower - plan, upper - plan)
    return (plan + shift).clip(lower, upper), "optimal"


def plan_in_batch(seen: Observation, inputs: Array, outputs: Array) -> Plan:
    """The part of a plan that lies within the batch."""
    left = len(all_references(seen)) - seen.step - 1
    return Plan(inputs[: left + 1], outputs[:left])
