"""The errors and warnings that the package raises on purpose."""

from __future__ import annotations

import inspect
import warnings
from typing import Any


class BioreactorError(Exception):
    """Base class of every error that the package raises on purpose."""


class SettingsError(BioreactorError, ValueError):
    """A setting cannot be used. The message names the field."""


class DataError(BioreactorError, ValueError):
    """Data cannot be read or fitted. The message names the cause and, in a file, the line."""


class RunError(BioreactorError, RuntimeError):
    """A computation stopped because it had no answer to stand behind.

    Attributes
    ----------
    cause, advice : str
        What went wrong, and what to try.
    step : int or None
        The sample at which a closed loop stopped; None outside a loop.
    run : Run or None
        The closed loop up to, and without, that sample; None outside a loop.
    """

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(cause, advice)
        self.cause = cause
        self.advice = advice
        self.step: int | None = None
        self.run: Any = None
        self._where = ""

    def __str__(self) -> str:
        return f"{self._where}{self.cause}\n{self.advice}".rstrip()


def locate(error: RunError, where: str, step: int, run: Any) -> None:
    """Tell an error at which sample it stopped a closed loop."""
    error._where, error.step, error.run = where, step, run


class SolverError(RunError):
    """A solver failed, or its answer did not pass the checks."""


class InfeasibleError(SolverError):
    """No input meets all the constraints."""


class DivergenceError(RunError):
    """A signal stopped being finite, or left the range in which the model holds."""


class SettingsWarning(UserWarning):
    """A setting has no effect, or not the one that it seems to ask for. The run goes on."""


def warn(message: str) -> None:
    """Issue a `SettingsWarning` from the user's own line, however deep in the package it arose."""
    frame, level = inspect.currentframe(), 1
    inner = __package__, "dataclasses", "functools"
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in inner:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SettingsWarning, stacklevel=level)
