"""Fitting a buffer's concentration and pK values to a titration."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import TYPE_CHECKING

import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import DataError, SettingsError
from ..lab_files import Data, read_any
from ..models import Buffer, Solution, TitrationCurve
from ._diagnosis import POOR_SCORE, announce, white_variance
from ._step_fit import report
from ._uncertainty import Interval, half_widths

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


_MOST_CONCENTRATED = 20.0  # mol/L
_PK_RANGE = (-2.0, 16.0)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class TitrationFit:
    """A curve from `fit_titration`, with the evidence for it. Printing it gives a summary.

    Attributes
    ----------
    curve : TitrationCurve
        The fitted curve, ready to be a Hammerstein static map. For a flow reactor, put the flow
        of the sample in place of its volume: ``dataclasses.replace(fit.curve, amount=flow)``.
    parameters : mapping of str to Interval
        ``concentration`` (mol/L), ``pK1``, ... and ``strong_acid`` (mol/L), as far as they were
        fitted, with 95 % confidence intervals.
    rms : float
        The root mean square of the residuals, in pH.
    warnings, notes : tuple of str
        Why the curve may not be trusted; and what was skipped or assumed.
    data : DataFrame
        ``volume``, ``pH``, the fitted ``model``, and the ``residual`` (measured minus fitted).
    volume_unit : str
        As the data give it.

    Examples
    --------
    >>> import pandas as pd
    >>> log = pd.DataFrame({"mL": [0, 5, 10, 15, 20, 30], "pH": [2.9, 4.2, 4.6, 4.9, 5.4, 12.0]})
    >>> fit = fit_titration(log, volume="mL", pH="pH", sample_volume=25, titrant=-0.1, pK=[5])
    >>> round(fit.curve(12.5), 1)
    4.8
    """

    curve: TitrationCurve
    parameters: Mapping[str, Interval]
    rms: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    data: pd.DataFrame
    volume_unit: str

    def plot(self) -> Figure:
        """The data with the fitted curve, and the residuals."""
        from ._plots import plot_titration

        return plot_titration(self.data, self.curve, self.volume_unit)

    def __repr__(self) -> str:
        lines = [
            f"Titration of {len(self.data):,} points, fitted to {self.rms:.3f} pH RMS",
            *(f"{name:<14} {interval}" for name, interval in self.parameters.items()),
            "Brackets hold 95 % confidence intervals. Concentrations are in mol/L.",
        ]
        return report(lines, self.warnings, self.notes)


def fit_titration(
    data: Data,
    *,
    volume: str,
    pH: str,
    sample_volume: float,
    titrant: float | Solution,
    pK: int | Sequence[float],
    concentration: float | None = None,
    strong_acid: float | None = 0.0,
    water_pK: float = 14.0,
) -> TitrationFit:
    """Fit the concentration and the pK values of one buffer to a titration, by least squares in pH.

    The values are apparent ones: they absorb the ionic strength and any offset of the electrode.

    Parameters
    ----------
    data : path, LabFile or DataFrame
    volume, pH : str
        The columns of the titrant added so far and of the pH; see `LabFile.read`.
    sample_volume : float
        The volume titrated, in the unit of the `volume` column.
    titrant : Solution or float
        A number is its ``Wa`` in mol/L: -0.1 for 0.1 mol/L of NaOH, and +0.1 for HCl.
    pK : int or sequence of float
        How many pK values to fit, or a guess at each.
    concentration : float, optional
        The total buffer in the sample, in mol/L, if it is known; it is fitted otherwise.
    strong_acid : float or None
        The sample's ``Wa`` in mol/L: 0 for a pure weak acid, negative for one of its salts. None
        fits it too, as a medium or a waste stream needs.
    water_pK : float
        The negative logarithm of water's ion product.

    Raises
    ------
    DataError
        If the data cannot be read, or are no titration with this titrant.

    Warns
    -----
    FitWarning
        With the reason, if a value is not determined or the curve misses the data.

    Examples
    --------
    >>> import pandas as pd
    >>> log = pd.DataFrame({"mL": [0, 5, 10, 15, 20, 30], "pH": [2.9, 4.2, 4.6, 4.9, 5.4, 12.0]})
    >>> fit = fit_titration(log, volume="mL", pH="pH", sample_volume=25, titrant=-0.1, pK=1)
    >>> [round(interval.value, 1) for interval in fit.parameters.values()]
    [0.1, 4.8]
    """
    from scipy.optimize import least_squares

    if not isinstance(titrant, Solution):
        titrant = Solution(Wa=_checks.within("titrant", titrant, -25, 25))
    if titrant.Wa == 0 == titrant.Wb:
        raise SettingsError("titrant is pure water: give its Wa, such as -0.1 for 0.1 mol/L NaOH.")
    guess = None if np.ndim(pK) == 0 else np.sort(_checks.array("pK", pK).ravel())
    count = _checks.count("the number of pK values", pK if guess is None else len(guess))
    _checks.within("the number of pK values", count, 1, 6)
    _checks.within("water_pK", water_pK, 10, 16)
    if concentration is not None:
        _checks.within("concentration", concentration, 1e-12, _MOST_CONCENTRATED)
    if strong_acid is not None:
        _checks.within("strong_acid", strong_acid, -25, 25)
    amount = _checks.positive("sample_volume", sample_volume)

    table = read_any(data, volume, pH, along=volume)
    unit, notes = table.attrs["units"][volume], table.attrs["notes"]
    table = table[[volume, pH]].set_axis(["volume", "pH"], axis=1).dropna()
    added, levels = table.to_numpy().T
    problem = _Titration(
        added, levels, amount, titrant, count, concentration, strong_acid, water_pK
    )
    _require_titration(problem, table)

    lower, upper = problem.bounds()
    best = min(
        (
            least_squares(
                problem.errors,
                start.clip(lower + 1e-9, upper - 1e-9),
                bounds=(lower, upper),
                x_scale="jac",
            )
            for start in problem.starts(guess)
        ),
        key=lambda found: found.cost,
    )
    if not best.success:
        raise DataError("the fit did not converge. Try fewer pK values, or give a guess at each.")
    rising = np.argsort(problem.added, kind="stable")
    sizes = _error_sizes(problem.curve(best.x), problem.added, best.fun, best.jac)[rising]
    widths = half_widths(best.jac[rising].T, best.fun[rising], np.eye(len(best.x)), sizes)
    parameters = problem.intervals(best.x, widths)
    warnings = tuple(_doubts(parameters, problem.pH, best.fun[rising], problem.curve(best.x)))
    announce(warnings)
    return TitrationFit(
        curve=problem.curve(best.x),
        parameters=parameters,
        rms=float(np.sqrt(np.mean(best.fun**2))),
        warnings=warnings,
        notes=notes,
        data=table.assign(model=problem.pH + best.fun, residual=-best.fun),
        volume_unit=unit,
    )


@dataclass(frozen=True)
class _Titration:
    """The unknowns are the pK values, then the log of the concentration and the strong acid."""

    added: Array
    pH: Array
    amount: float
    titrant: Solution
    count: int
    concentration: float | None
    strong_acid: float | None
    water_pK: float

    @property
    def free(self) -> np.ndarray:
        return np.array(
            [True] * self.count + [self.concentration is None, self.strong_acid is None]
        )

    def bounds(self) -> Array:
        ranges = [*[_PK_RANGE] * self.count, np.log([1e-9, _MOST_CONCENTRATED]), (-25, 25)]
        return np.array(ranges)[self.free].T

    def curve(self, x: Array) -> TitrationCurve:
        rest = iter(x[self.count :].tolist())
        total = math.exp(next(rest)) if self.concentration is None else self.concentration
        acid = next(rest) if self.strong_acid is None else self.strong_acid
        buffer = Buffer(tuple(sorted(x[: self.count])), water_pK=self.water_pK)
        sample = Solution(Wa=acid, Wb=total)
        return TitrationCurve(buffer, sample=sample, amount=self.amount, titrant=self.titrant)

    def errors(self, x: Array) -> Array:
        return self.curve(x)(self.added) - self.pH

    def starts(self, guess: Array | None) -> list[Array]:
        """Fits of the charge balance at the measured pH, which is smooth where the curve jumps."""
        from scipy.optimize import least_squares

        share = self.added / (self.added + self.amount)
        lower, upper = self.bounds()
        used = max(abs(self.titrant.Wa), self.titrant.Wb) * self.added.max() / self.amount

        def imbalance(x: Array) -> Array:
            curve = self.curve(x)
            Wa, Wb = curve.invariants(self.added)
            return (curve.buffer.Wa(self.pH, Wb) - Wa) / (used * (1 - share))

        middles = (np.arange(self.count) + 0.5) / self.count
        # Excess titrant makes a plateau of its own, so some guesses ignore the end of the curve.
        parts = [self.pH[self.added <= np.quantile(self.added, part)] for part in (1, 0.7, 0.4)]
        guesses = [np.quantile(part, middles) for part in parts]
        guesses.append(self.pH.min() + np.ptp(self.pH) * middles)
        starts = []
        for pK in guesses if guess is None else [guess, *guesses]:
            acid = 0.0 if self.titrant.Wa < 0 else -used
            start = np.append(pK, [np.log(used / self.count), acid])[self.free]
            start = start.clip(lower + 1e-6, upper - 1e-6)
            smooth = least_squares(imbalance, start, bounds=(lower, upper), max_nfev=50)
            starts += [smooth.x, start]
        starts.sort(key=lambda x: float(np.sum(self.errors(x) ** 2)))
        distinct = (x for x in starts if np.abs(x - starts[0]).max() > 0.1)
        return [starts[0], *islice(distinct, 1)]

    def intervals(self, x: Array, widths: Array) -> dict[str, Interval]:
        ends = x[:, None] + np.outer(widths, [0, -1, 1])
        rest, found = iter(ends[self.count :]), {}
        if self.concentration is None:
            found["concentration"] = np.exp(next(rest).clip(max=700))
        for number, index in enumerate(np.argsort(x[: self.count]), 1):
            found[f"pK{number}"] = ends[index]
        if self.strong_acid is None:
            found["strong_acid"] = next(rest)
        return {name: Interval(*values.tolist()) for name, values in found.items()}


def _error_sizes(curve: TitrationCurve, added: Array, errors: Array, jacobian: Array) -> Array:
    """The size of the error at each point: one part in pH, and one in volume.

    The second tells only at the end-points, and the fit bends to meet the few points there, which
    hides it. So it gets the largest share that the restricted likelihood does not reject.
    """
    slopes = np.abs(curve(added + 1e-6 * added.max()) - curve(added))
    mixes = np.hypot(1.0, np.outer([0, *np.geomspace(0.3, 300, 25)], slopes / slopes.max()))
    surprise = []
    for sizes in mixes:
        scaled = np.column_stack([jacobian, errors]) / sizes[:, None]
        logs = np.log(np.abs(np.diag(np.linalg.qr(scaled, mode="r"))) + 1e-300)
        freedom = len(errors) - jacobian.shape[1]
        surprise.append(freedom * logs[-1] + logs[:-1].sum() + np.log(sizes).sum())
    return mixes[np.array(surprise) < min(surprise) + 1][-1]


def _require_titration(problem: _Titration, table: pd.DataFrame) -> None:
    added, pH = problem.added, problem.pH
    for wrong, what in ((added < 0, "volume is negative"), (abs(pH - 7) > 9, "pH is no pH")):
        if wrong.any():
            row = table[wrong].iloc[0]
            raise DataError(
                f"{table.index.name} {row.name}: the {what} (volume {row['volume']:g}, "
                f"pH {row['pH']:g}). Are these the right columns? If this is a probe's "
                "error value, name it in missing (--missing)."
            )
    if len(np.unique(added)) < (needed := int(problem.free.sum()) + 3):
        raise DataError(
            f"too few points: the fit needs {needed} different volumes, and has "
            f"{len(np.unique(added))}. The volume must be the total added so far."
        )
    if np.ptp(pH) < 0.1:
        raise DataError("the pH never moved, so the data say nothing of the buffer.")
    rises = np.cov(added, pH)[0, 1] > 0
    if problem.titrant.Wb == 0 and rises != (problem.titrant.Wa < 0):
        raise DataError(
            f"the pH {'rises' if rises else 'falls'}, but titrant is "
            f"{'an acid' if rises else 'a base'}. Its Wa is negative for a base."
        )


def _doubts(
    parameters: Mapping[str, Interval], pH: Array, errors: Array, curve: TitrationCurve
) -> Iterator[str]:
    rms = math.sqrt(np.mean(errors**2))
    missed = math.sqrt(max(rms**2 - white_variance(errors), 0.0))
    if missed > 0.15 or rms > 0.3:
        yield (
            f"The curve misses the data by {rms:.2f} pH RMS. Try another "
            "number of pK values or, unless the sample is a pure weak acid, strong_acid=None."
        )
    elif 100 * (1 - rms / pH.std()) < POOR_SCORE:
        yield (
            f"The curve explains little: it misses by {rms:.2g} pH RMS, and the pH itself varies "
            f"by only {pH.std():.2g}. Titrate further, past an end-point."
        )
    levels = [interval.value for name, interval in parameters.items() if name.startswith("pK")]
    for number, (first, second) in enumerate(pairwise(levels), 1):
        # Two equal groups give pK values log10(4) apart, and the curve of one at twice the dose.
        if second - first < 0.75:
            yield (
                f"pK{number} and pK{number + 1} lie so close that they may be one group, counted "
                "twice. Try one pK value fewer."
            )
    for name, interval in parameters.items():
        if name.startswith("pK") and not pH.min() - 1 < interval.value < pH.max() + 1:
            yield (
                f"{name} = {interval.value:.3g} lies well outside the measured pH, "
                f"{pH.min():.3g} to {pH.max():.3g}, so it is an extrapolation."
            )
        elif name.startswith("pK") and not interval.upper - interval.lower <= 1:
            yield f"{name} is hardly determined: {interval}. Fit fewer pK values."
        elif name == "concentration" and not interval.upper <= 2 * interval.lower:
            yield f"The concentration is hardly determined: {interval}. Pass an end-point."
        elif name == "strong_acid" and not np.ptp(interval) <= max(
            abs(interval.value), curve.sample.Wb / 2
        ):
            yield f"The strong acid is hardly determined: {interval}. Give it, if it is known."
