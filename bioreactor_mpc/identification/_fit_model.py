"""Fitting a model's parameters and initial states to the samples of several runs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._errors import DataError, SettingsError
from ..models import Model
from ._diagnosis import POOR_SCORE, announce
from ._minima import search, settle
from ._misfit import Misfit, Point
from ._model_fit import ModelFit, initial_states, samples
from ._noise import Noise, by_output, repeats_in
from ._profiles import Evidence
from ._runs import Reader, read_runs
from ._uncertainty import Interval
from ._unknowns import Unknown, arrange, shared_start


def fit_model(
    model: Model,
    runs: Any,
    *,
    estimate: Mapping[str, tuple[float, float]],
    initial_state: Any = None,
    time: str | Sequence[str] | Mapping[str, str] = "t",
    columns: Mapping[str, str] | None = None,
    inputs: Any = None,
    noise: Any = None,
    relative_noise: Any = None,
    start_time: Any = None,
    starts: int = 8,
    seed: int = 0,
    max_iterations: int = 200,
) -> ModelFit:
    """Fit a model's parameters, and unknown initial states, to one run or several at once.

    The fit is by weighted least squares on the simulated outputs. It needs bounds but no guess.

    Parameters
    ----------
    model : Model
        Its outputs are what was measured. A plain batch needs no inputs.
    runs : list of runs, dict of named runs, or one run
        A run is a DataFrame, a path or a `LabFile`. One that is spread over several tables is a
        list of these within the list of runs, ``[[biomass, sugar]]``, or a dict by signal,
        ``{"X": biomass, "S": sugar}``. An empty cell is no sample. Rows may repeat a time, and
        stand in any order. An input is held from its row to the next, and a sample is taken just
        before it moves.
    estimate : mapping of str to pair
        The parameters to fit, each with finite bounds ``(lower, upper)``. They may span decades.
        The others keep the model's values. A state's name fits one initial value for all runs.
    initial_state : list or dict, optional
        For each state, in order or by name, a number if it is known, or a tuple of bounds if it
        is to be fitted run by run: ``[0.1, 10]`` or ``{"X": (0.01, 1), "S": 10}``. A measured
        state that is left out, or None, is fitted too. Runs that start differently take a list
        with one such entry for each: ``[[0.1, 10], [0.2, 5]]``.
    time : str, list of str, or mapping of str to str
        The time column; or several names, of which each table has one; or one for each signal.
        Clock stamps, and times whose column names a unit, are converted to ``model.units["t"]``.
    columns : mapping of str to str, optional
        The column of each input or output that does not bear its name: ``{"X": "Biomass"}``.
        Values are not converted, so give the model an output in the column's unit.
    inputs : dict, or list of one for each run, optional
        Inputs that were not logged, each a number or steps: ``{"F": {0: 0.0, 10: 0.05}}``. An
        input with neither a column nor a value here is 0, with a warning.
    noise, relative_noise : number, list or dict by output, optional
        The standard deviation of a sample, in the output's unit and as a share of its value.
        Where neither is given the noise is estimated: its level, whether it grows with the
        signal, and whether errors drift, so that close samples count for less.
    start_time : float, or list of one for each run, optional
        When the initial state holds. By default 0; but the first row's time if that is negative,
        or further from 0 than three times the record's length.
    starts : int
        How many local searches are made, from the best of 16 times as many trial points.
    seed : int
        Seeds the trial points.
    max_iterations : int
        Of each local search.

    Returns
    -------
    ModelFit
        With ``parameters`` and their intervals, the fitted ``model``, ``plot()``, and
        ``predict(run)`` and ``score(run)`` for a run that it has not seen.

    Raises
    ------
    SettingsError, DataError
        If an option cannot be used, a column is missing, or the samples are too few.
    DivergenceError
        If the model cannot be integrated from any trial point.

    Warns
    -----
    FitWarning
        If the fit did not converge, ends on a bound, misses the data, or leaves unknowns that
        are hardly determined or cannot be told apart.

    Examples
    --------
    >>> import pandas as pd
    >>> def batch(X, S, growth_max, Y):
    ...     growth = growth_max * S / (0.5 + S)
    ...     return {"X": growth * X, "S": -growth * X / Y}
    >>> model = Model(batch, states=["X", "S"], parameters={"growth_max": 1, "Y": 1})
    >>> run = pd.DataFrame({
    ...     "t": [2, 4, 6, 8, 10, 12],
    ...     "X": [0.22, 0.45, 0.99, 2.05, 4.21, 5.08],
    ...     "S": [9.8, None, 8.2, 6.1, None, 0.0],
    ... })
    >>> bounds = {"growth_max": (0.05, 2), "Y": (0.1, 1)}
    >>> fit = fit_model(model, run, time="t", estimate=bounds, initial_state=[0.1, 10])
    >>> [round(interval.value, 2) for interval in fit.parameters.values()]
    [0.4, 0.5]
    """
    import pandas as pd

    _checks.instance("model", model, Model)
    if not isinstance(estimate, Mapping):
        raise SettingsError(f"estimate must map names to bounds (lower, upper), not {estimate!r}.")
    starts, seed = _checks.count("starts", starts), _checks.whole("seed", seed)
    steps = _checks.count("max_iterations", max_iterations)
    reader = Reader(model, time, columns or {})
    experiments, remarks = read_runs(reader, runs, inputs, start_time, fitting=True)
    unknowns, setups = arrange(model, experiments, estimate, initial_state)
    misfit = Misfit(model, experiments, unknowns, setups)
    absolute = by_output("noise", noise, model.outputs)
    levels = Noise.of(
        experiments, absolute, by_output("relative_noise", relative_noise, model.outputs)
    )
    if not unknowns:
        raise SettingsError("estimate is empty and the initial state is known: nothing to fit.")
    if len(misfit.measured) <= len(unknowns):
        raise DataError(
            f"too few samples: {len(misfit.measured)} cannot fix {len(unknowns)} unknowns."
        )

    minima, levels = search(misfit, levels, starts, seed, steps)
    evidence, levels, ends = _intervals(misfit, minima, levels, len(estimate), steps)
    best, names = evidence.best, [unknown.name for unknown in unknowns]
    intervals = [u.interval(s, *e) for u, s, e in zip(unknowns, best.shares, ends, strict=True)]
    loose = [_is_loose(*each) for each in zip(intervals, ends, evidence.spread, strict=True)]
    groups = [group for group in evidence.confounded() if any(loose[k] for k in group)]
    warnings = (
        *remarks.warnings,
        *[_NOT_CONVERGED] * (not best.converged),
        *evidence.on_bounds().values(),
        *_about_unknowns(unknowns, intervals, loose, groups),
        *_about_rivals(unknowns, evidence, minima[1:]),
        *_about_errors(model.outputs, best, levels),
    )
    announce(warnings)
    parameters = dict(zip(estimate, intervals, strict=False))
    fitted = {name: parameters[name].value for name in estimate if name in model.parameters}
    shared = {name: parameters[name] for name in estimate if name in model.states}
    correlation = evidence.covariance / np.outer(evidence.spread, evidence.spread)
    return ModelFit(
        model=model.with_parameters(**fitted),
        parameters=parameters,
        initial_states=initial_states(misfit, intervals),
        noise={model.outputs[k]: _rms(levels.scatter[rows]) for k, rows in levels.groups()},
        correlation=pd.DataFrame(correlation, index=names, columns=names),
        indistinguishable=tuple(tuple(names[k] for k in group) for group in groups),
        on_bounds=tuple(evidence.on_bounds()),
        converged=bool(best.converged),
        data=samples(misfit, best),
        warnings=warnings,
        notes=tuple(dict.fromkeys([*remarks.notes, *_about_noise(model.outputs, levels)])),
        _misfit=misfit,
        _shares=best.shares,
        _noise=levels,
        _best=best,
        _options={
            "time": time,
            "columns": reader.columns,
            "inputs": {k: v for k, v in inputs.items() if k in model.inputs}
            if isinstance(inputs, Mapping)
            else None,
            "start_time": start_time if np.isscalar(start_time) else None,
            "initial_state": shared_start(model, experiments, initial_state) | shared,
        },
    )


_NOT_CONVERGED = (
    "The fit did not converge, so its values and intervals are not to be trusted. Raise "
    "max_iterations, narrow the bounds, or fit fewer parameters."
)


def _intervals(
    misfit: Misfit, minima: list[Point], noise: Noise, profiled: int, steps: int
) -> tuple[Evidence, Noise, list[tuple[float, float]]]:
    """The ends of each unknown. If a profile finds a better minimum, all is done again there."""
    for tries_left in (2, 1, 0):
        evidence = Evidence(misfit, minima[0], noise)
        ends = [
            evidence.profiled(k, minima[1:]) if k < profiled else evidence.linear(k)
            for k in range(len(misfit.unknowns))
        ]
        if evidence.rise(evidence.lowest) > -0.2 or not tries_left or not minima[0].converged:
            break
        better, noise = settle(misfit, evidence.lowest, noise, steps)
        minima = [better, *minima]
    return evidence, noise, ends


def _is_loose(interval: Interval, ends: tuple[float, float], spread: float) -> bool:
    """Whether the interval spans a factor of 4, or most of what the bounds allow."""
    _, lower, upper = interval
    wide = lower * upper >= 0 and upper - lower > 0.6 * abs(lower + upper)
    return bool(ends[1] - ends[0] > (0.1 if wide else 0.9) or spread > 1)


def _about_unknowns(
    unknowns: Sequence[Unknown],
    intervals: Sequence[Interval],
    loose: Sequence[bool],
    groups: Sequence[Sequence[int]],
) -> Iterator[str]:
    for group in groups:
        *first, last = (unknowns[k].name for k in group)
        yield (
            f"The data cannot tell {', '.join(first)} and {last} apart: a change in one can be "
            "made up for. Fix one of them, or add a run under other conditions."
        )
    for number, (unknown, interval) in enumerate(zip(unknowns, intervals, strict=True)):
        if loose[number] and not any(number in group for group in groups):
            yield f"{unknown.name} is hardly determined: {interval}."


def _about_rivals(
    unknowns: Sequence[Unknown], evidence: Evidence, rivals: Sequence[Point]
) -> Iterator[str]:
    for rival in rivals:
        apart = np.abs(rival.shares - evidence.best.shares) > 5 * evidence.spread + 0.02
        if apart.any() and evidence.rise(rival) < evidence.reach.min() ** 2:
            values = (
                f"{unknowns[k].name} = {unknowns[k].value(rival.shares[k]):.4g}"
                for k in np.flatnonzero(apart).tolist()
            )
            yield f"Quite other values fit as well: {', '.join(values)}. Bounds can choose."
            break
    for number in sorted(evidence.cut_short):
        yield (
            f"The interval of {unknowns[number].name} ends where the model can no longer be "
            "integrated, so it may be too narrow."
        )


def _about_errors(names: Sequence[str], best: Point, noise: Noise) -> Iterator[str]:
    from scipy.special import chdtrc

    for output, rows in noise.groups():
        name, errors, count = names[output], best.errors[rows], rows.sum()
        ratio = _rms(errors / noise.scatter[rows])
        if noise.known[output] and ratio > 1.3 and chdtrc(count, count * ratio**2) < 1e-3:
            yield (
                f"The model misses {name} by {ratio:.2g} times the given noise, so the intervals "
                "are too narrow. Check the equations, or leave the noise to be estimated."
            )
        elif noise.known[output] and repeats_in(errors / noise.scatter[rows]) > 3:
            yield (
                f"The errors in {name} drift, so the intervals are too narrow. Check the "
                "equations, or leave the noise to be estimated."
            )
        elif not noise.known[output] and noise.freedom[output] * noise.repeats[output] <= 1:
            yield f"{name} has too few samples to show its noise. Give it in noise."
        elif _rms(errors) > (1 - POOR_SCORE / 100) * noise.measured[rows].std() > 0 and (
            repeats_in(errors) > 1
        ):
            yield (
                f"The model explains little of {name}: it misses by {_rms(errors):.3g} RMS. Check "
                "the equations, the initial state, the units and the bounds, or raise starts."
            )


def _about_noise(names: Sequence[str], noise: Noise) -> Iterator[str]:
    for output, name in enumerate(names):
        if output not in noise.outputs:
            yield f"There are no samples of {name}."
        if noise.growth[output]:
            yield f"The errors in {name} grow with its value, and were weighted so."
        if noise.repeats[output] > 1:
            yield f"The errors in {name} drift: {noise.repeats[output]:.3g} samples count as one."


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
