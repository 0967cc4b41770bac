"""Fitting a low-order model with a delay to a step test."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from .. import _checks
from .._checks import Array
from .._errors import DataError, SettingsError
from ..lab_files import Data, LabFile, read_any
from ._diagnosis import announce, doubts
from ._polynomial_map import PolynomialMap
from ._record import SAME_STAMPS, Record, make_record
from ._response import Problem, Structure, denominator, poles
from ._search import Candidate, best_model, refine
from ._step_fit import StepTestFit
from ._uncertainty import Interval, half_widths, independent_samples

_HIGHEST_ORDER = 4
_HIGHEST_DEGREE = 5
_FEWEST_OUTPUTS = 10


def fit_step_test(
    data: Data,
    *,
    time: str | None = None,
    input: str,
    output: str,
    order: int | None = None,
    zeros: int = 0,
    delay: float | None = None,
    degree: int = 1,
    static_map: Callable[[Any], Any] | None = None,
    initial_input: float | None = None,
) -> StepTestFit:
    """Fit a stable transfer function with a delay to an open-loop test, and validate it.

    The fit minimises the error of the simulated output. The input may be any signal, and is
    taken as held from each row to the next. Offsets are fitted, and so is the initial state if
    the data show that the plant did not start at rest.

    Parameters
    ----------
    data : path, LabFile or DataFrame
    time, input, output : str
        The columns; see `LabFile.read`. A DataFrame's index goes by its name, or as ``"index"``.
        A `LabFile` with a `sample_time` needs no `time`.
    order : int, optional
        The number of poles, 1 to 4. By default 1, or 2 if the data call for it.
    zeros : int
        The number of zeros, at most `order`. An inverse response needs one.
    delay : float, optional
        The dead time, if it is known; it is fitted otherwise.
    degree : int
        Above 1, a Hammerstein model: the input first passes through a fitted polynomial of this
        degree. The test must visit more levels than that. The gain is then the mean over them.
    static_map : callable, optional
        For a Hammerstein model whose static part is known, such as a `TitrationCurve`.
    initial_input : float, optional
        The input before the first row, if the log starts with the step.

    Raises
    ------
    DataError
        If the data cannot be read, are of several reactors, or hold nothing to fit, as when the
        input never moved.

    Warns
    -----
    FitWarning
        With the reason, if the data may not support the model, as when logged in closed loop.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> t = np.arange(60.0)
    >>> log = pd.DataFrame({"t": t, "u": t >= 5, "y": 7 + np.exp(-np.maximum(t - 8, 0) / 10)})
    >>> fit = fit_step_test(log, time="t", input="u", output="y")
    >>> round(fit.gain, 3), round(fit.delay, 3), round(fit.time_constants[0], 3)
    (-1.0, 3.0, 10.0)
    """
    _check(order, zeros, delay, degree, static_map, initial_input)
    if time is None and not (isinstance(data, LabFile) and data.sample_time):
        raise SettingsError(
            "name the column of time (--time) or, for a file that has none, give the time from "
            "row to row as the sample_time of a LabFile (--sample-time)."
        )
    table = read_any(data, input, output, time=time)
    names = {"time": str(table.columns[0]), "input": input, "output": output}
    units = {role: table.attrs["units"][name] for role, name in names.items()}
    notes, warnings = [*table.attrs["notes"]], list[str]()
    record = make_record(table, units["time"], notes, warnings)
    before = float(record.input[0] if initial_input is None else initial_input)
    levels = np.append(before, record.input)
    _require_movement(record, levels, names, degree)

    # The search works in samples, on signals of about unit size.
    driver = levels if static_map is None else _mapped(static_map, levels)
    terms = _terms(driver, degree)
    measured = record.output[record.measured]
    centre, scale = float(measured.mean()), float(measured.std())

    def posed(log: Record) -> Problem:
        inputs = np.array([log.held(term(driver[1:]) - term(driver[0])) for term in terms])
        return Problem(inputs, log.positions[log.measured], (measured - centre) / scale)

    problem = posed(record)
    structure = Structure(1, zeros, delay=None if delay is None else delay / record.sample_time)
    best = best_model(problem, _structures(problem, structure, order, before == record.input[0]))

    model = best.predict(problem)
    left_out, validation = _split(problem, model)
    trained = refine(problem.only(~left_out), best.structure, (best.shape, best.delay), rounds=30)
    prediction = centre + scale * trained.predict(problem)[left_out]
    misses = measured[left_out] - prediction
    score = float(100 * (1 - np.sqrt(np.mean(misses**2)) / (np.std(measured[left_out]) or scale)))

    unit_gain = scale / float(np.ptp(driver))
    parameters = _parameters(problem, best, model, record.sample_time, unit_gain)
    rest = centre + scale * float(best.weights[degree + zeros])
    model = centre + scale * model
    warnings += _clock_jumps(record, best, posed)
    slowest = record.sample_time / np.abs(poles(best.shape).real).min()
    warnings += doubts(
        record, model=model, left_out=misses, score=score, parameters=parameters, slowest=slowest
    )
    if degree > 1:
        curve: Any = sum(float(scale * w) * t for w, t in zip(best.weights, terms, strict=False))
        static_map = PolynomialMap((curve - curve(before) + rest) / parameters["gain"].value)
        if not static_map.monotonic:
            warnings.append(
                "The fitted static map is not monotonic, so no controller can invert it. Try "
                "another degree, or test a narrower range."
            )
    announce(warnings)
    return StepTestFit(
        parameters=parameters,
        fit_percent=score,
        validation=validation,
        rows=record.rows,
        sample_time=record.sample_time,
        operating_point=(before, rest),
        static_map=static_map,
        free_start=best.structure.free_start,
        warnings=tuple(warnings),
        notes=tuple(notes),
        names=names,
        units=units,
        data=_frame(record, model, left_out, prediction),
    )


def _check(
    order: Any, zeros: Any, delay: Any, degree: Any, static_map: Any, initial_input: Any
) -> None:
    if order is not None:
        _checks.within("order", _checks.count("order", order), 1, _HIGHEST_ORDER)
    if _checks.count("zeros", zeros, least=0) > (order or 2):
        raise SettingsError(f"zeros ({zeros}) must not exceed order ({order or 'at most 2'}).")
    _checks.within("degree", _checks.count("degree", degree), 1, _HIGHEST_DEGREE)
    if degree > 1 and (zeros or static_map is not None):
        raise SettingsError("degree above 1 goes with neither zeros nor a given static_map.")
    if static_map is not None and not callable(static_map):
        raise SettingsError(f"static_map must be a function of the input, not {static_map!r}.")
    if delay is not None:
        _checks.non_negative("delay", delay)
    if initial_input is not None:
        _checks.finite("initial_input", initial_input)


def _require_movement(record: Record, levels: Array, names: dict[str, str], degree: int) -> None:
    outputs = record.output[record.measured]
    if len(outputs) < _FEWEST_OUTPUTS:
        raise DataError(
            f"too few rows: {names['output']!r} has values at {len(outputs)} time(s), and a fit "
            f"needs at least {_FEWEST_OUTPUTS}."
            + SAME_STAMPS
            * (record.rows > 2 * len(record.time))
        )
    moved = np.abs(levels[1:] - levels[0]) > 1e-12 * abs(levels[0])
    if not moved.any():
        raise DataError(
            f"the input never moved: {names['input']!r} is constant at {levels[0]:g}, so the data "
            "say nothing of its effect. Step it or, if the log starts with the step, give the "
            "value before it as initial_input (--initial-input)."
        )
    if record.measured[moved.argmax() + 1 :].sum() < 4:
        raise DataError(
            f"the input first moved at {record.place} {record.lines[moved.argmax()]}, too near "
            "the end for the output to respond. Log for longer."
        )
    if np.ptp(outputs) <= 1e-13 * abs(outputs[0]):
        raise DataError(
            f"the output never moved: {names['output']!r} is constant at {outputs[0]:g}. Check "
            "the sensor, or make the steps larger."
        )
    # Values within 2 % of the range count as one level, since a measured input is noisy.
    visited = len(np.unique(np.round(50 * (levels - levels.min()) / np.ptp(levels))))
    if visited <= degree:
        raise DataError(
            f"the input visits {visited} levels, and a polynomial of degree {degree} needs "
            f"{degree + 1}. Lower the degree, or test more levels."
        )


def _mapped(static_map: Callable[[Any], Any], levels: Array) -> Array:
    values = np.asarray(static_map(levels), dtype=float)
    if values.shape != levels.shape or not np.isfinite(values).all() or not np.ptp(values):
        raise SettingsError(
            "static_map must take an array of inputs and give a finite value for each, not all "
            "the same."
        )
    return values


def _terms(driver: Array, degree: int) -> list[Polynomial]:
    """A line that rises by 1 over the tested range, and bends that vanish at both its ends."""
    ends = [driver.min(), driver.max()]
    line, bend = Polynomial([0, 0.5], domain=ends), Polynomial([1, 0, -1], domain=ends)
    return [line, *(bend * (2 * line) ** power for power in range(degree - 1))]


def _structures(
    problem: Problem, base: Structure, order: int | None, may_drift: bool
) -> list[Structure]:
    """The models to choose from: those with at least two outputs to each parameter."""
    if base.delay is not None and base.delay > problem.size - np.argmax(problem.inputs[0] != 0) - 4:
        raise SettingsError("delay is so long that the data would hold no response.")
    orders = [n for n in ((1, 2) if order is None else (order,)) if n >= base.zeros]
    # After a step at the very first row, a free start could not be told from the response.
    starts = (False, True) if may_drift else (False,)
    room = len(problem.output) / 2 - len(problem.inputs) - base.zeros - 2
    structures = [
        replace(base, order=n, free_start=free)
        for n in orders
        for free in starts
        if n * (1 + free) <= room
    ]
    if not structures:
        raise DataError(f"too few rows ({len(problem.output)}) for a model with so many terms.")
    return structures


def _clock_jumps(
    record: Record, best: Candidate, posed: Callable[[Record], Problem]
) -> Iterator[str]:
    """A gap across which the output runs on as if no time had passed."""
    steps = np.diff(record.time)
    for at in np.argsort(-steps, kind="stable")[:2]:
        if steps[at] < 2.5 * record.sample_time or best.cost < 1e-6 * record.measured.sum():
            return
        problem = posed(record.without_gap(at + 1))
        closed = refine(problem, best.structure, (best.shape, best.delay), rounds=15)
        samples = independent_samples(problem.output - closed.predict(problem))
        if closed.cost < best.cost * min(0.8, np.exp(-30 / samples)):
            yield (
                f"The clock seems to jump by {steps[at] - record.sample_time:.6g} before "
                f"{record.place} {record.lines[at + 1]}, as when it is set or summer time begins: "
                "the model fits far better without that gap. If no time passed there, this fit "
                "is wrong: use a column of elapsed time, or give sample_time (--sample-time)."
            )
            return


def _split(problem: Problem, model: Array) -> tuple[np.ndarray, str]:
    """The outputs to leave out, and the name of that choice.

    The tail is the harder test. But after a single step it is flat, and any model predicts it.
    """
    count = len(model)
    tail = np.arange(count) >= 0.7 * count
    early = np.append(0.0, problem.inputs[0, : int(problem.at[tail][0])])
    needed = 0.5 if len(problem.inputs) == 1 else 0.99  # A polynomial must not extrapolate.
    taught = np.ptp(early) >= needed and np.sum(np.abs(np.diff(early)) > 0.1) >= 2
    if taught and min(model[tail].std(), model[~tail].std()) > 0.35 * model.std():
        return tail, "tail"
    # Blocks shrink where the output moves, so that a brief transient is never all on one side.
    travel = np.cumsum(np.abs(np.diff(model, prepend=model[0])))
    progress = (np.arange(count) / count + travel / (travel[-1] + 1e-12)) / 2
    blocks = np.unique((30 * progress).astype(int), return_inverse=True)[1]
    return blocks % 3 == 1, "blocks"


def _parameters(
    problem: Problem, best: Candidate, model: Array, sample_time: float, unit_gain: float
) -> dict[str, Interval]:
    """The coefficients and their intervals, in the units of the data."""
    order, zeros, linear = len(best.shape), best.structure.zeros, len(best.weights)
    logs = np.log(denominator(best.shape)[1:])
    gradients = np.zeros((zeros + order + 2, best.size))
    gradients[: zeros + 1, : zeros + 1] = np.eye(zeros + 1)
    for index, nudge in enumerate(1e-6 * np.eye(order), linear):
        gradients[zeros + 1 : -1, index] = (
            np.log(denominator(best.shape + nudge)[1:]) - logs
        ) / 1e-6
    gradients[-1, -1] = fitted_delay = best.structure.delay is None
    widths = half_widths(best.sensitivities(problem), problem.output - model, gradients)

    def around(value: float, width: float, factor: float = 1.0) -> Array:
        return factor * (value + np.array([0.0, -width, width]))

    ends = {
        "gain": around(best.weights[0], widths[0], unit_gain),
        "delay": around(best.delay, widths[-1] * fitted_delay, sample_time).clip(0),
    }
    with np.errstate(over="ignore"):  # The interval of a pole that the data do not see is endless.
        for n in range(1, order + 1):
            ends[f"a{n}"] = np.exp(around(logs[n - 1], widths[zeros + n])) * sample_time**n
    for n in range(1, zeros + 1):
        ends[f"b{n}"] = around(best.weights[n], widths[n], unit_gain * sample_time**n)
    return {name: Interval(*values.tolist()) for name, values in ends.items()}


def _frame(record: Record, model: Array, left_out: np.ndarray, prediction: Array) -> Any:
    import pandas as pd

    fitted, predicted = np.full((2, len(record.time)), np.nan)
    fitted[record.measured] = model
    predicted[np.flatnonzero(record.measured)[left_out]] = prediction
    signals = {"time": record.time, "input": record.input, "output": record.output}
    index = pd.Index(record.lines, name=record.place)
    return pd.DataFrame(signals | {"model": fitted, "prediction": predicted}, index=index)
