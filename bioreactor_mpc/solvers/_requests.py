"""What a planner is asked at one sample, and what it answers."""

from __future__ import annotations

from dataclasses import dataclass

from .._checks import Array
from ._mesh import MOST_ELEMENTS


@dataclass(frozen=True)
class Request:
    """When and where a plan starts, its data with one row a sample, and a guess at its end.

    Attributes
    ----------
    emphasis : float
        How many times its usual size the cost has.
    first_inputs : ndarray, optional
        A guess at the inputs, from which a first plan's path is simulated.
    open_loop : bool
        Whether to refine the plan until it also holds when it is simulated from start to end.
    most_elements : int
        In a sample. A plan that needs more is a `DivergenceError`.
    """

    step: int
    state: Array
    previous_input: Array
    data: Array
    likely_state: Array
    likely_input: Array
    emphasis: float = 1.0
    first_inputs: Array | None = None
    open_loop: bool = False
    most_elements: int = MOST_ELEMENTS


@dataclass(frozen=True)
class Solution:
    """A checked plan.

    Attributes
    ----------
    states, inputs : ndarray
        One row a sample, and for the states one more at the end.
    cost : float
    excess : ndarray
        How far each limited signal truly rises above its ceiling in each sample; 0 if it does not.
    drift : float
        If ``open_loop`` was asked for, its error then, over what is allowed. It stays above 1
        where the model magnifies every error.
    """

    states: Array
    inputs: Array
    cost: float
    excess: Array
    drift: float
