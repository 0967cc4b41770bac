"""The result of fitting a step test."""

from __future__ import annotations

import json
import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import DataError
from ..models import IntervalTransferFunction
from ._polynomial_map import PolynomialMap
from ._uncertainty import Interval

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class StepTestFit:
    """A model from `fit_step_test`, with the evidence for it. Printing it gives a summary.

    The model is ``(gain + b1 s + ...) / (1 + a1 s + a2 s^2 + ...) exp(-delay s)``, in the units
    of the data. With one pole, ``a1`` is the time constant.

    Attributes
    ----------
    parameters : mapping of str to Interval
        ``gain``, ``delay``, ``a1``, ... and ``b1``, ..., with 95 % confidence intervals.
    fit_percent : float
        ``100 (1 - |error| / |output - mean|)`` on the data left out, for a model fitted without
        them. 100 is perfect, and 0 is no better than their mean. The parameters use all the data.
    validation : {"tail", "blocks"}
        What was left out: the last 30 % or, if that would test nothing, every third of 30 blocks.
    rows : int
        The rows of data used: those with a time, and with an input or an output.
    sample_time : float
        The usual time between rows.
    operating_point : (float, float)
        The input at the start, and the output at which the model rests under it.
    static_map : callable or None
        In a Hammerstein model, the function of the input that drives the dynamics.
    free_start : bool
        Whether the data showed a start away from rest, so that the initial state was fitted too.
    warnings, notes : tuple of str
        Why the model may not be trusted; and what was skipped, assumed or resampled.
    names, units : mapping of str to str
        Those of ``"time"``, ``"input"`` and ``"output"``.
    data : DataFrame
        ``time``, ``input``, ``output``, the fitted ``model``, and the ``prediction`` of the rows
        that were left out.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from bioreactor_mpc.identification import fit_step_test
    >>> t = np.arange(60.0)
    >>> log = pd.DataFrame({"t": t, "u": t >= 5, "y": 2 - 2 * np.exp(-np.maximum(t - 8, 0) / 10)})
    >>> fit = fit_step_test(log, time="t", input="u", output="y")
    >>> print(fit.system(5.0).poles().real.max().round(3))  # exp(-5 / 10)
    0.607
    """

    parameters: Mapping[str, Interval]
    fit_percent: float
    validation: str
    rows: int
    sample_time: float
    operating_point: tuple[float, float]
    static_map: Any
    free_start: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    names: Mapping[str, str]
    units: Mapping[str, str]
    data: pd.DataFrame = field(repr=False)

    @property
    def gain(self) -> float:
        """The steady change of the output for a unit change of the input, or of its static map."""
        return self.parameters["gain"].value

    @property
    def delay(self) -> float:
        """The dead time."""
        return self.parameters["delay"].value

    @property
    def order(self) -> int:
        """The number of poles."""
        return len(self._polynomials(0)[1]) - 1

    @property
    def time_constants(self) -> tuple[float, ...]:
        """The time in which each pole's motion decays by a factor e, slowest first."""
        decay = -1 / np.roots(self._polynomials(0)[1]).real
        return tuple(sorted(decay.tolist(), reverse=True))

    def system(self, sample_time: float | None = None) -> Any:
        """The model, delay included, as a discrete ``control.StateSpace``.

        It is exact for an input held over each sample, and relates deviations from
        `operating_point`. `sample_time` is that of the data by default.
        """
        step = self.sample_time if sample_time is None else sample_time
        return self._family(0, 0).sampled(step)

    def family(self) -> IntervalTransferFunction:
        """All the continuous models within the intervals, for robust control.

        Its ``nominal`` is the fitted ``control.TransferFunction``. Its delay is the fitted one:
        the delay's own interval is not part of the family.
        """
        if not np.isfinite([*self.parameters.values()]).all():
            raise DataError("the data leave a coefficient unbounded. Fit a lower order.")
        return self._family(1, 2)

    def plot(self) -> Figure:
        """The output with the model and its prediction of data left out, the errors, the input."""
        from ._plots import plot_step_test

        return plot_step_test(self.data, self.names, self.units)

    def to_json(self) -> str:
        """The model and its evidence, without the data. An unbounded interval ends in null."""
        numerator, denominator = self._polynomials(0)
        fields: dict[str, Any] = {
            "rows": self.rows,
            "sample_time": self.sample_time,
            "gain": self.gain,
            "delay": self.delay,
            "time_constants": self.time_constants,
            "fit_percent": self.fit_percent,
            "validation": self.validation,
            "order": self.order,
            "numerator": numerator,
            "denominator": denominator,
            "intervals": {
                name: [end if math.isfinite(end) else None for end in interval[1:]]
                for name, interval in self.parameters.items()
            },
            "operating_point": dict(zip(("input", "output"), self.operating_point, strict=True)),
            "free_start": self.free_start,
            "static_map": None,
            "units": dict(self.units),
            "warnings": self.warnings,
            "notes": self.notes,
        }
        if isinstance(self.static_map, PolynomialMap):
            fields["static_map"] = {
                "coefficients": self.static_map.polynomial.convert().coef[::-1].tolist(),
                "input_range": self.static_map.polynomial.domain.tolist(),
            }
        return json.dumps(fields, indent=2, allow_nan=False)

    def __repr__(self) -> str:
        return report(self._summary(), self.warnings, self.notes)

    def _summary(self) -> list[str]:
        time = f" {self.units['time']}".rstrip()
        zeros = len(self._polynomials(0)[0]) - 1
        top = " + ".join(["gain", *(f"b{n} {_power(n)}" for n in range(1, zeros + 1))])
        bottom = " + ".join(["1", *(f"a{n} {_power(n)}" for n in range(1, self.order + 1))])
        source = self.names["input"] if self.static_map is None else f"f({self.names['input']})"
        left_out = "the last 30 %" if self.validation == "tail" else "every third block"
        lines = [
            f"{self.names['output']} from {source}: {self.rows:,} rows, "
            f"one every {self.sample_time:.6g}{time}",
            f"model  {f'({top})' if zeros else top} / ({bottom}) * exp(-delay s)",
            *(f"{name:<6} {interval}" for name, interval in self.parameters.items()),
            f"lags   {', '.join(f'{lag:.4g}' for lag in self.time_constants)}{time}",
            "rest   output {1:.6g} at input {0:.6g}".format(*self.operating_point)
            + (", but the test did not start there" if self.free_start else ""),
            f"fit    {self.fit_percent:.1f} % on data left out ({left_out})",
            "Brackets hold 95 % confidence intervals.",
        ]
        if isinstance(self.static_map, PolynomialMap):
            terms = enumerate(self.static_map.polynomial.convert().coef)
            lines.insert(2, f"f(u)   {' '.join(f'{c:+.6g} u^{n}' for n, c in terms)}")
        return lines

    def _polynomials(self, end: int) -> tuple[list[float], list[float]]:
        """Numerator and denominator in falling powers: the values (0), or an end of each (1, 2)."""
        top, bottom = (
            [interval[end] for name, interval in self.parameters.items() if name[0] == letter]
            for letter in "ba"
        )
        return [*top[::-1], self.parameters["gain"][end]], [*bottom[::-1], 1.0]

    def _family(self, low: int, high: int) -> IntervalTransferFunction:
        import control

        nominal, minimal, maximal = (control.tf(*self._polynomials(end)) for end in (0, low, high))
        return IntervalTransferFunction(nominal, minimal=minimal, maximal=maximal, delay=self.delay)


def _power(exponent: int) -> str:
    return "s" if exponent == 1 else f"s^{exponent}"


def report(lines: list[str], warnings: tuple[str, ...], notes: tuple[str, ...]) -> str:
    """A summary, followed by the notes and the warnings."""
    remarks = [*(f"Note: {text}" for text in notes), *(f"Warning: {text}" for text in warnings)]
    return "\n".join([*lines, *(textwrap.fill(r, 80, subsequent_indent="  ") for r in remarks)])
