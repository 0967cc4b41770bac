"""The closed loop: measure, estimate, decide, hold."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._errors import DivergenceError, RunError, SettingsError, locate
from .._interfaces import Controller, Estimator, Observation, Plant, clock
from ._doubts import warn_if_stuck, warn_of_settings, warn_of_unread, warn_of_unused
from ._instruments import Instruments, whole_samples
from ._recorder import Recorder
from ._run import Run, companion
from ._schedules import Schedule, sample

_MOST_ROWS = 10_000_000
_LARGEST = 1e100  # far below overflow, so that squares and sums of a diverging run stay finite too


def simulate(
    plant: Plant,
    controller: Controller,
    estimator: Estimator | None = None,
    *,
    duration: float,
    initial_state: ArrayLike,
    initial_input: ArrayLike,
    reference: Schedule | None = None,
    disturbances: Mapping[str, float | Callable[[float], ArrayLike]] | None = None,
    noise: ArrayLike | Mapping[str, float] = 0.0,
    seed: int = 0,
    batches: int = 1,
    measured: Collection[str] = (),
    missing: Schedule | Mapping[str, Schedule] = False,
    sample_every: Mapping[str, float] | None = None,
    sample_delay: Mapping[str, float] | None = None,
    keep_plans: bool = False,
) -> Run:
    """Run a controller on a plant.

    At each of the controller's samples the outputs are measured, the estimator and then the
    controller are asked, and the input is held until the next sample.

    Parameters
    ----------
    plant, controller, estimator
        None of them is changed by the run, so each can be used again.
    duration : float
        The length of the run, or of each batch: a whole number of samples, in the plant's time
        unit. The last row stands one sample before it.
    initial_state, initial_input : array_like
        The plant's state at time 0, and the input held until then.
    reference : array_like or function of time, optional
        The wanted outputs; see `steps`.
    disturbances : mapping, optional
        For any of the plant's parameters, its true value: a number or a function of time. It is
        held over each sample, and neither the estimator nor the controller is told unless it is
        `measured`.
    noise : array_like or mapping
        The standard deviation of the Gaussian noise on each output, in order or by name.
    seed : int
        Seeds the noise.
    batches : int
        How often the run is repeated. Each batch restarts the plant, the time and the estimator,
        while the controller keeps its memory.
    measured : list of str
        The parameters whose present value is known at each sample, such as a feed's
        concentration. `NMPC` and the Kalman filters use it in place of the nominal one.
    missing : array_like, function of time or mapping
        True for each output, in order or by name, that has no sample at that time. Its
        measurement is then NaN, as it is where a plant of your own measures NaN. Estimators, and
        controllers with an observer, predict through it and record the fallback ``"no-sample"``;
        the others stop.
    sample_every : mapping, optional
        For any output, the time between its samples, the first of which is taken at time 0. In
        between it is missing. Like `duration`, each time is a whole number of samples.
    sample_delay : mapping, optional
        For any output, the time from taking a sample to knowing its result. The Kalman filters
        then use it at the time at which it was taken. To the package's other parts it is missing.
    keep_plans : bool
        Whether to keep what a predictive controller planned at each sample, in ``run.plans``.

    Raises
    ------
    SettingsError
        If a setting cannot be used.
    RunError
        If a step fails. Its ``run`` holds the samples before that step.

    Examples
    --------
    >>> from bioreactor_mpc.controllers import OpenLoop
    >>> from bioreactor_mpc.models import Model
    >>> tank = Model(lambda h, q: {"h": q - h}, states=["h"], inputs=["q"])
    >>> run = simulate(
    ...     tank, OpenLoop(1.0, sample_time=1.0), duration=3, initial_state=0, initial_input=0
    ... )
    >>> run["h"].round(3)
    array([0.   , 0.632, 0.865])
    """
    from ..models import Model  # here, so that importing the package does not load CasADi

    _require("plant", plant, "advance", "measure")
    _require("controller", controller, "start", "sample_time")
    if estimator is not None:
        _require("estimator", estimator, "start", "sample_time")
    sample_time = _checks.positive("sample_time", controller.sample_time)
    if estimator is not None and not math.isclose(estimator.sample_time, sample_time):
        raise SettingsError(
            f"sample_time differs between the estimator ({estimator.sample_time:g}) "
            f"and the controller ({sample_time:g})."
        )
    times = _times(duration, sample_time, _checks.count("batches", batches))
    first_state = _checks.vector("initial_state", initial_state, len(plant.states))
    first_input = _checks.vector("initial_input", initial_input, len(plant.inputs))
    instruments = Instruments(
        plant.outputs,
        times,
        sample_time,
        noise=noise,
        missing=missing,
        sample_every=sample_every,
        sample_delay=sample_delay,
    )
    random = np.random.default_rng(_checks.count("seed", seed, least=0))

    planned = {"t": times}
    references = None
    if reference is not None:
        references = sample("reference", reference, times, len(plant.outputs))
        references.flags.writeable = False
        for name, values in zip(plant.outputs, references.T, strict=True):
            planned[companion("reference", name, plant.outputs)] = values
    parameters = np.tile(np.array([*plant.parameters.values()], dtype=float), (len(times), 1))
    _checks.known("disturbances", disturbances or {}, plant.parameters)
    for name, schedule in (disturbances or {}).items():
        planned[name] = sample(f"disturbances[{name!r}]", schedule, times, 1)[:, 0]
        parameters[:, [*plant.parameters].index(name)] = planned[name]
    measured = [measured] if isinstance(measured, str) else measured
    _checks.known("measured", measured, plant.parameters)
    told = {name: parameters[:, [*plant.parameters].index(name)].tolist() for name in measured}
    # NaN from a model's own equations is no gap in the data: they have left their range.
    may_skip = getattr(plant.measure, "__func__", None) is not Model.measure
    warn_of_settings(controller, {"reference": reference, **(disturbances or {})}, times, batches)
    warn_of_unread(instruments.late, estimator, controller)
    if isinstance(plant, Model):
        warn_of_unused(plant, disturbances or {})

    recorder = Recorder(
        plant, planned, batches=batches, sample_time=sample_time, noisy=instruments.imperfect
    )
    at = clock(plant)
    batch, step = 1, 0
    try:
        law = controller.start()
        for batch in range(1, batches + 1):
            estimate = None if estimator is None else estimator.start()
            taken = instruments.errors(random)
            state, held = first_state, first_input
            for step in range(len(times)):
                if step > 0:
                    before = at((step - 1) * sample_time)
                    state = plant.advance(state, held, parameters[step - 1], sample_time, **before)
                    _require_finite("the plant's state", state, plant.states)
                output = plant.measure(state, held, parameters[step], **at(step * sample_time))
                _require_finite("the plant's output", output, plant.outputs, but_nan=may_skip)
                taken[step] += output
                fresh, late = instruments.results(taken, step)
                seen = Observation(
                    measurement=fresh,
                    late=late,
                    previous_input=held.copy(),
                    references=references,
                    step=step,
                    batch=batch,
                    parameters={name: values[step] for name, values in told.items()},
                    keep_plan=keep_plans,
                    inputs=plant.inputs,
                    outputs=plant.outputs,
                )
                started = perf_counter()
                if estimate is not None:
                    seen.estimate = estimate(seen)
                    _require_finite("the estimate", seen.estimate.state)
                move = law(seen)
                seconds = perf_counter() - started
                held = _input(move.input, plant.inputs)
                recorder.add(state, output, taken[step], held, seen, move, seconds)
    except RunError as error:
        time = f"{times[step]:g} {plant.units.get('t', '')}".rstrip()
        where = f"{f'batch {batch}, ' if batches > 1 else ''}step {step} (t = {time}): "
        locate(error, where, step, recorder.run())
        raise
    too_soon = batches == 1 and getattr(controller, "learns", False)  # It has been warned of.
    if keep_plans and not any(recorder.plans) and not too_soon:
        raise SettingsError(f"keep_plans has no use: a {type(controller).__name__} makes no plan.")
    run = recorder.run()
    warn_if_stuck(controller, run)
    return run


def _require(role: str, part: object, *attributes: str) -> None:
    if not all(hasattr(part, name) for name in attributes):
        raise SettingsError(
            f"{role} must have {' and '.join(attributes)}, which a {type(part).__name__} lacks. "
            "The order is simulate(plant, controller, estimator)."
        )


def _times(duration: float, sample_time: float, batches: int) -> Array:
    samples = _checks.positive("duration", duration) / sample_time
    if samples * batches > _MOST_ROWS:
        raise SettingsError(
            f"duration asks for {samples * batches:.3g} samples; a run holds {_MOST_ROWS:,}."
        )
    return np.arange(whole_samples("duration", duration, sample_time), dtype=float) * sample_time


def _input(value: ArrayLike, names: tuple[str, ...]) -> Array:
    held = np.array(value, dtype=float).ravel()
    if len(held) != len(names):
        raise SettingsError(
            f"controller gives {len(held)} input(s), but the plant takes {', '.join(names)}."
        )
    _require_finite("the controller's input", held, names)
    return held


def _require_finite(
    what: str, values: Array, names: Sequence[str] = (), *, but_nan: bool = False
) -> None:
    if math.hypot(*values.tolist()) < _LARGEST:
        return
    for index, value in enumerate(values.tolist()):
        if abs(value) < _LARGEST or (but_nan and math.isnan(value)):
            continue
        signal = f"{what} {names[index]}" if names else what
        if math.isnan(value):
            raise DivergenceError(
                f"{signal} is no longer finite: it is NaN.",
                "Look for a root, a logarithm or a division that is not defined there.",
            )
        raise DivergenceError(
            f"{signal} is no longer finite.",
            "The loop is probably unstable: bound the inputs, or make the controller gentler.",
        )
