"""Exercises that check themselves."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Iterable
from enum import Enum
from typing import Any

import numpy as np

from .._errors import BioreactorError, SettingsError


class _Mark(Enum):
    RIGHT = "✓ Correct."
    EMPTY = "○ This exercise is not answered yet."
    WRONG = "✗ Not quite."
    BROKEN = "✗ Your answer could not be checked."


def expect(condition: Any, hint: str) -> None:
    """Inside a `self_check`: stop and give the hint unless the condition holds.

    An array of conditions must hold in every entry.

    Examples
    --------
    >>> expect(2 + 2 == 5, "Count again.")
    Traceback (most recent call last):
    AssertionError: Count again.
    """
    if not np.all(condition):
        raise AssertionError(hint)


class _SelfCheck:
    """A check that prints its feedback and never raises."""

    def __init__(self, check: Callable[[Any], object]) -> None:
        self._check = check

    def __call__(self, answer: Any) -> None:
        mark, feedback = self._judge(answer)
        print(f"{mark.value} {feedback}".rstrip())

    def verify(self, *, right: Any, wrong: Iterable[Any]) -> None:
        """Raise AssertionError unless `right` passes, and empty and `wrong` answers do not."""
        slips = list(wrong)
        if not slips:
            raise SettingsError("wrong must hold at least one typical slip.")
        mark, feedback = self._judge(right)
        expect(mark is _Mark.RIGHT, f"The check rejects the solution: {mark.value} {feedback}")
        for empty in (_unanswered, _returns_nothing):
            expect(self._judge(empty)[0] is not _Mark.RIGHT, "The check accepts an empty answer.")
        for number, slip in enumerate(slips, start=1):
            # A slip that merely crashes, say on a mistyped name, shows nothing about the check.
            mark, feedback = self._judge(slip)
            expect(
                mark is _Mark.WRONG,
                f"Wrong answer {number} gets no hint, but: {mark.value} {feedback}",
            )

    def _judge(self, answer: Any) -> tuple[_Mark, str]:
        if answer is None or answer is Ellipsis:
            return _Mark.EMPTY, ""
        try:
            self._check(answer)
        except NotImplementedError:
            return _Mark.EMPTY, "Put your code in place of 'raise NotImplementedError'."
        except (AssertionError, BioreactorError) as error:
            return _Mark.WRONG, str(error).strip() or _describe(error, answer)
        except Exception as error:
            return _Mark.BROKEN, _describe(error, answer)
        return _Mark.RIGHT, ""


def self_check(check: Callable[[Any], object]) -> _SelfCheck:
    """Turn a function that tests an answer with `expect` into an exercise's check.

    Calling the result with an answer prints whether it is right, unanswered or wrong, with the
    first hint that applies. An exception in the answer is reported, not raised. Its method
    ``verify(right=solution, wrong=[slip, ...])`` tests the check itself: it raises
    AssertionError unless the solution passes, an empty answer fails and each slip gets a hint.

    Examples
    --------
    >>> @self_check
    ... def check_dilution_rate(answer):
    ...     expect(answer(2.0, 10.0) != 5.0, "That is the residence time: turn it over.")
    ...     expect(answer(2.0, 10.0) == 0.2, "Divide the flow by the volume.")
    >>> check_dilution_rate(lambda flow, volume: volume / flow)
    ✗ Not quite. That is the residence time: turn it over.
    >>> check_dilution_rate(lambda flow, volume: flow / volume)
    ✓ Correct.
    """
    if not callable(check):
        raise SettingsError(f"check must be a function of the answer, not {check!r}.")
    return _SelfCheck(check)


def _unanswered(*args: Any, **options: Any) -> None:
    raise NotImplementedError


def _returns_nothing(*args: Any, **options: Any) -> None:
    return None


def _describe(error: Exception, answer: Any) -> str:
    """The exception, with the line of the answer that raised it if there is one."""
    text = f"{type(error).__name__}: {error}"
    code = getattr(answer, "__code__", None)
    frames = zip(
        traceback.walk_tb(error.__traceback__),
        traceback.extract_tb(error.__traceback__),
        strict=True,
    )
    lines = [summary.line for (frame, _), summary in frames if frame.f_code is code]
    if lines:
        return f"{text}\nIt came from this line: {lines[-1]}" if lines[-1] else text
    if "NoneType" in text:
        return f"{text}\nDoes your function end with 'return'?"
    return f"{text}\nCompare what your function takes and returns with what the task asks for."
