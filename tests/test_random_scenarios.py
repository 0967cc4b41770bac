"""Random loops must end in a finite run within its hard bounds, or in one of our own errors.

An InfeasibleError goes before an independent referee, and is a failure if that finds a way.
BIOREACTOR_MPC_SCENARIOS sets their number, which the kinds of controller share. A failure names
its seed, and ``outcome(kind, seed)`` repeats it. With ``-s``, pytest prints the tally.
"""

import os
import signal
import warnings
from collections import Counter
from contextlib import contextmanager

import numpy as np
import pytest

from bioreactor_mpc import (
    BioreactorError,
    InfeasibleError,
    RunError,
    SettingsWarning,
    controllers,
    simulate,
)
from tests.random_loops.referees import false_alarm, witnessed
from tests.random_loops.scenarios import KINDS, Dice

SCENARIOS = int(os.environ.get("BIOREACTOR_MPC_SCENARIOS", "135"))
HANG = 60  # CPU-seconds; a scenario usually takes a fraction of one


def require_within(values, bounds, margin=0.0):
    lower, upper = bounds or (None, None)
    assert lower is None or (values >= lower - margin).all(), f"{values.min()} is below {lower}"
    assert upper is None or (values <= upper + margin).all(), f"{values.max()} is above {upper}"


def require_sound(run, controller, initial_input, exact):
    """Every promise that a run, or the part of one before an error, can be held to."""
    for name, values in run.signals.items():
        assert name.endswith("_measured") or np.isfinite(values).all(), f"{name} is not finite"
    settings = vars(controller)
    inputs = np.column_stack([run[name] for name in run.inputs])
    require_within(inputs, settings.get("input_bounds"))
    require_within(inputs, settings.get("saturation"))
    asked = f"{settings.get('fallback')} {'saturate' if settings.get('saturation') else ''}"
    asked += " no-sample"
    assert all(name in asked for used in run.fallback for name in used.split(", "))
    if "v" in run:  # Hammerstein's move bounds are on v.
        inputs, initial_input = run["v"][:, None], controller.static_map(initial_input)
    moves = np.diff(inputs, axis=0, prepend=np.broadcast_to(initial_input, (1, inputs.shape[1])))
    # PI says that it jumps into input_bounds from a start outside them.
    first = 1 if isinstance(controller, controllers.PI) else 0
    rounding = 1e-9 * np.abs(inputs).max(initial=0)
    require_within(moves[first:], settings.get("move_bounds"), rounding)
    strict = run.fallback == ""
    if exact and isinstance(controller, controllers.NMPC | controllers.EconomicNMPC):
        for name in ("state_bounds", "output_bounds"):  # Every state is an output here.
            states = np.column_stack([run[name] for name in run.outputs])
            kept = np.char.find(run.fallback[:-1], "soften") < 0
            margin = 3e-4 * np.abs(states).max(axis=0, initial=0)
            require_within(states[1:][kept], settings[name], margin)
    elif exact and settings.get("output_bounds"):
        outputs = np.column_stack([run[name] for name in run.outputs])
        rounding = 1e-5 * np.abs(outputs).max(initial=0)
        require_within(outputs[1:][strict[:-1]], settings["output_bounds"], rounding)
    if "terminal_level" in run:
        assert (run["terminal_cost"] <= run["terminal_level"] * (1 + 1e-6))[strict].all()
    if "contraction" in run:
        assert (run["contraction"] < 1).all()


@contextmanager
def patience():
    """Interrupt a hang, on systems that can count CPU time for it."""
    if not hasattr(signal, "setitimer"):
        yield
        return
    before = signal.signal(signal.SIGPROF, lambda *_: pytest.fail(f"no end after {HANG} s"))
    signal.setitimer(signal.ITIMER_PROF, HANG, 1)
    try:
        yield
    finally:
        left, _ = signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
        # A solver may have caught the interruption, and reported it as something else.
        assert left > 1, f"no end after {HANG} s"


def outcome(kind, seed):
    """How one scenario ends: "finished", "fallback", "missing sample" or the name of the error."""
    alarm = None
    with patience(), warnings.catch_warnings(action="error"), witnessed() as evidence:
        warnings.simplefilter("ignore", SettingsWarning)
        try:
            plant, controller, estimator, options, exact = KINDS[kind](Dice([seed, *kind.encode()]))
            run = simulate(plant, controller, estimator, seed=seed, **options)
            result = "fallback" if any(run.fallback) else "finished"
        except BioreactorError as error:
            result = type(error).__name__
            if not isinstance(error, RunError) or error.run is None:
                return result
            run = error.run
            assert error.cause and error.advice
            if "is missing (NaN)" in error.cause:
                result = "missing sample"
            if isinstance(error, InfeasibleError):
                alarm = error, plant, controller, options, exact, evidence
    assert not (alarm and false_alarm(*alarm)), f"false alarm: {alarm[0]}"
    require_sound(run, controller, options["initial_input"], exact)
    return result


def test_a_region_that_only_a_far_start_reaches_is_no_false_alarm():
    # The cells must first be left unfed for ten samples, and then flushed.
    plant, controller, _, options, _ = KINDS["NMPC-moving"](Dice([439, *b"NMPC-moving"]))
    run = simulate(plant, controller, **options | {"duration": 1})
    assert run["terminal_cost"][0] <= run["terminal_level"][0]
    assert run.plans[0]["D"][1:10].max() < 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_a_random_loop_ends_soundly_or_in_a_named_error(kind):
    count, tally = -(-SCENARIOS // len(KINDS)), Counter()
    for seed in range(count):
        try:
            tally[outcome(kind, seed)] += 1
        except BaseException as error:
            error.add_note(f"Repeat it with outcome({kind!r}, {seed}).")
            raise
    print(f"\n{kind}: {dict(tally)}")
    assert tally["finished"] + tally["fallback"] >= count // 3, "too few runs reach their end"
