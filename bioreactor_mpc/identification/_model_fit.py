"""What `fit_model` returns, and its predictions of other runs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import DataError
from ..models import Model, symbolic
from ._diagnosis import announce
from ._minima import search
from ._misfit import Misfit, Point
from ._noise import Noise
from ._profiles import Evidence
from ._runs import Reader, read_runs
from ._shooting import Shot
from ._step_fit import report
from ._uncertainty import Interval
from ._unknowns import arrange

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Prediction:
    """A model's simulation of runs, beside their samples. Printing it gives the scores.

    Attributes
    ----------
    model : Model
    initial_states : list of dict
        For each run, an `Interval` for each state. That of a known value has no width.
    data : DataFrame
        A row for each sample: its ``run``, ``output``, time ``t``, the ``measured`` value, the
        ``model``'s, the ``residual`` (measured minus model), and whether it was ``fitted``.
    warnings, notes : tuple of str
        Why the result may not be trusted; and what was skipped or assumed.

    Examples
    --------
    >>> import pandas as pd
    >>> from bioreactor_mpc.identification import fit_model
    >>> decay = Model(lambda c, k: {"c": -k * c}, states=["c"], parameters={"k": 1})
    >>> run = pd.DataFrame({"t": [1, 2, 3, 4], "c": [4.9, 2.5, 1.3, 0.6]})
    >>> fit = fit_model(decay, run, estimate={"k": (0.01, 10)}, initial_state=[10])
    >>> fit.predict(run.assign(c=[2.1, 1.0, 0.4, 0.3]), initial_state=[4]).rms
    {'c': 0.07...}
    """

    model: Model
    initial_states: Sequence[Mapping[str, Interval]]
    data: pd.DataFrame
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _misfit: Misfit = field(repr=False)
    _shares: Array = field(repr=False)

    @property
    def rms(self) -> dict[str, float]:
        """Each output's root mean square residual, over all its samples."""
        return {
            name: float(np.sqrt(np.mean(rows["residual"] ** 2))) for name, rows in self._outputs()
        }

    @property
    def fit_percent(self) -> dict[str, float]:
        """For each output, ``100 (1 - rms / its standard deviation)``; NaN if it never moves."""
        spreads = {name: float(rows["measured"].std(ddof=0)) for name, rows in self._outputs()}
        return {name: 100 * (1 - rms / (spreads[name] or np.nan)) for name, rms in self.rms.items()}

    @cached_property
    def paths(self) -> dict[str, pd.DataFrame]:
        """Under each run's name, the simulated states, inputs and outputs at close times ``t``."""
        import pandas as pd

        model, paths = self.model, {}
        for index, run in enumerate(self._misfit.runs):
            end = run.times.max()
            times = np.union1d(np.linspace(run.start, end, 401), run.moves[run.moves < end])
            found = Shot(symbolic(model), run, times, 1)(self._misfit.values(self._shares, index))
            if found is None:
                raise self._misfit.failure(self._shares)
            inputs = run.inputs[np.searchsorted(run.moves, times, side="right") - 1]
            names = ("t", *model.states, *model.outputs, *model.inputs)
            columns = np.column_stack([times, found[0][:, 0], found[1][:, 0], inputs]).T
            paths[run.name] = pd.DataFrame(dict(zip(names, columns, strict=True)))
        return paths

    def plot(self) -> Figure:
        """The samples as points and the model as lines, with a colour for each run."""
        from ._plots import plot_runs

        return plot_runs(self.data, self.paths, self.model)

    def _outputs(self) -> list[tuple[str, pd.DataFrame]]:
        return [*self.data.groupby("output", sort=False)]

    def _scores(self) -> list[str]:
        units, percent = self.model.units, self.fit_percent
        return [
            f"{name:<14} misses by {rms:.3g} {units.get(name, '')}".rstrip()
            + " RMS"
            + f", a fit of {percent[name]:.0f} %" * math.isfinite(percent[name])
            for name, rms in self.rms.items()
        ]

    def __repr__(self) -> str:
        used = self.data["fitted"].sum()
        title = f"Prediction of {len(self.data):,} samples, of which {used:,} fixed the start"
        return report([title, *self._scores()], self.warnings, self.notes)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ModelFit(Prediction):
    """A model from `fit_model`, with the evidence for it. Printing it gives a summary.

    It is also the `Prediction` of its own runs, with ``initial_states``, ``data``, ``rms``,
    ``paths``, ``warnings``, ``notes`` and ``plot()``.

    Attributes
    ----------
    model : Model
        With the fitted parameters, ready for `simulate`, `EKF` and `NMPC`.
    parameters : mapping of str to Interval
        All that `estimate` names, with 95 % profile-likelihood intervals. An end that the data
        leave open is the bound itself.
    noise : mapping of str to float
        Each output's standard deviation, given or estimated; its RMS if it grows with the signal.
    correlation : DataFrame
        Between all the unknowns, if the model were linear in them.
    indistinguishable : tuple of tuple of str
        The groups of unknowns that the data cannot tell apart.
    on_bounds : tuple of str
        The unknowns that ended on a bound.
    converged : bool

    Examples
    --------
    >>> import pandas as pd
    >>> from bioreactor_mpc.identification import fit_model
    >>> decay = Model(lambda c, k: {"c": -k * c}, states=["c"], parameters={"k": 1})
    >>> halving = pd.DataFrame({"t": [0, 1, 2, 3, 4], "c": [8.02, 3.98, 2.01, 1.0, 0.49]})
    >>> fit = fit_model(decay, halving, estimate={"k": (0.01, 10)})
    >>> round(fit.model.parameters["k"], 1), round(fit.initial_states[0]["c"].value)
    (0.7, 8)
    """

    parameters: Mapping[str, Interval]
    noise: Mapping[str, float]
    correlation: pd.DataFrame
    indistinguishable: tuple[tuple[str, ...], ...]
    on_bounds: tuple[str, ...]
    converged: bool
    _noise: Noise = field(repr=False)
    _best: Point = field(repr=False)
    _options: Mapping[str, Any] = field(repr=False)

    def predict(
        self,
        run: Any,
        *,
        initial_state: Any = None,
        until: float | None = None,
        time: Any = None,
        columns: Mapping[str, str] | None = None,
        inputs: Any = None,
        start_time: Any = None,
    ) -> Prediction:
        """Simulate a run that the fit has not seen, with the fitted parameters, and score it.

        Parameters
        ----------
        run : DataFrame, path, LabFile, or a list or dict of these
            One run. Several tables are its parts.
        initial_state : list or dict, optional
            As in `fit_model`. By default it is what the fit was given for all its runs alike. A
            start that is unknown is fitted to this run.
        until : float, optional
            Only the samples up to this time are used to fit the start.
        time, columns, inputs, start_time : optional
            As in `fit_model`, and by default the same, if they were given once for all runs.
        """
        given = {"time": time, "columns": columns, "inputs": inputs, "start_time": start_time}
        options = {**self._options, **{k: v for k, v in given.items() if v is not None}}
        reader = Reader(self.model, options["time"], options["columns"])
        (whole,), remarks = read_runs(
            reader, {"the run": run}, options["inputs"], options["start_time"], fitting=False
        )
        if initial_state is None:
            initial_state = options["initial_state"]
        until = np.inf if until is None else _checks.finite("until", until)
        early = whole.only(whole.times <= until)
        unknowns, setups = arrange(self.model, [early], {}, initial_state)
        misfit, shares, ends = Misfit(self.model, [whole], unknowns, setups), np.zeros(0), []
        if unknowns:
            if len(early.times) < len(unknowns) or early.times.max() == early.start:
                raise DataError(
                    f"the samples up to t = {until:g} are too few to fit "
                    f"{' and '.join(unknown.name for unknown in unknowns)}. Give a later until, "
                    "or the values in initial_state."
                )
            start = Misfit(self.model, [early], unknowns, setups)
            (best, *_), noise = search(start, self._noise.carried_to(early), 4, 0, 200)
            evidence, shares = Evidence(start, best, noise), best.shares
            ends = [evidence.linear(number) for number in range(len(unknowns))]
            remarks.warnings += ["The fit of the start did not converge."] * (not best.converged)
            remarks.warnings += evidence.on_bounds().values()
        if (point := misfit.at(shares, slopes=False)) is None:
            raise misfit.failure(shares)
        intervals = [u.interval(s, *e) for u, s, e in zip(unknowns, shares, ends, strict=True)]
        announce(remarks.warnings)
        return Prediction(
            model=self.model,
            initial_states=initial_states(misfit, intervals),
            data=samples(misfit, point).assign(fitted=(whole.times <= until) & bool(unknowns)),
            warnings=tuple(remarks.warnings),
            notes=tuple(dict.fromkeys(remarks.notes)),
            _misfit=misfit,
            _shares=shares,
        )

    def score(self, run: Any, **options: Any) -> dict[str, float]:
        """Each output's RMS error on a run that the fit has not seen: ``predict(...).rms``."""
        return self.predict(run, **options).rms

    def profile(self, name: str, values: Sequence[float] | None = None) -> pd.DataFrame:
        """The best fit with one unknown held at each of `values`, which by default span its bounds.

        Returns
        -------
        DataFrame
            A column for each unknown, and ``rise``: by how much the sum of squared errors, each
            over its standard deviation, exceeds its minimum. The 95 % interval holds the values
            whose rise is below ``attrs["threshold"]``, which is about 4.
        """
        import pandas as pd

        unknowns, best = self._misfit.unknowns, self._best
        names = [unknown.name for unknown in unknowns]
        _checks.known("profile", [name], names)
        number, evidence = names.index(name), Evidence(self._misfit, best, self._noise)
        held, centre = unknowns[number], best.shares[number]
        if values is None:
            close = centre + evidence.spread[number] * np.linspace(-4, 4, 17)
            shares = np.union1d(np.linspace(0, 1, 21), close.clip(0, 1))
        else:
            inside = (_checks.within(name, v, held.lower, held.upper) for v in np.ravel(values))
            shares = np.unique([held.share(value) for value in inside])
        rows = {}
        for side in (shares[shares < centre][::-1], shares[shares >= centre]):
            near = best
            for share in side:
                if point := evidence.holding(number, share, near):
                    found = (u.value(s) for u, s in zip(unknowns, point.shares, strict=True))
                    rows[share], near = [*found, evidence.rise(point)], point
        table = pd.DataFrame([rows[share] for share in sorted(rows)], columns=[*names, "rise"])
        table.attrs["threshold"] = float(evidence.reach[number] ** 2)
        return table

    def __repr__(self) -> str:
        runs, found = self._misfit.runs, dict(self.parameters)
        for setup, start in zip(self._misfit.setups, self.initial_states, strict=True):
            for place, state in enumerate(start):
                if place in setup.slots:
                    found[self._misfit.unknowns[setup.slots[place]].name] = start[state]
        lines = [
            f"Fit to {len(self.data):,} samples of {len(runs)} run{'s' * (len(runs) > 1)}",
            *(f"{name:<14} {interval}" for name, interval in found.items()),
            *self._scores(),
            "Brackets hold 95 % confidence intervals.",
        ]
        return report(lines, self.warnings, self.notes)


def initial_states(misfit: Misfit, intervals: Sequence[Interval]) -> list[dict[str, Interval]]:
    return [
        {
            state: intervals[setup.slots[place]]
            if place in setup.slots
            else Interval(*[float(setup.known[place])] * 3)
            for place, state in enumerate(misfit.model.states)
        }
        for setup in misfit.setups
    ]


def samples(misfit: Misfit, point: Point) -> pd.DataFrame:
    import pandas as pd

    runs = misfit.runs
    columns = {
        "run": [run.name for run in runs for _ in run.times],
        "output": [misfit.model.outputs[output] for run in runs for output in run.outputs],
        "t": np.concatenate([run.times for run in runs]),
        "measured": misfit.measured,
        "model": misfit.measured + point.errors,
        "residual": -point.errors,
    }
    return pd.DataFrame(columns).assign(fitted=True)
