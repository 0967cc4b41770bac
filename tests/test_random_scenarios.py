"""Random loops must end in a finite run within its hard bounds, or in one of our own errors.

BIOREACTOR_MPC_SCENARIOS sets their number, which the kinds of controller share. A failure names
its seed, and ``outcome(kind, seed)`` repeats it. With ``-s``, pytest prints the tally.
"""

import os
import signal
import warnings
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial

import control
import numpy as np
import pytest

from bioreactor_mpc import (
    BioreactorError,
    RunError,
    SettingsWarning,
    controllers,
    estimators,
    models,
    simulate,
)
from bioreactor_mpc import steps as levels

SCENARIOS = int(os.environ.get("BIOREACTOR_MPC_SCENARIOS", "126"))
HANG = 60  # CPU-seconds; a scenario usually takes a fraction of one


class Dice:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.between = self.random.uniform

    def chance(self, share):
        return bool(self.random.random() < share)

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def whole(self, least, most):
        return int(self.random.integers(least, most + 1))

    def size(self, least, most):
        """A number whose logarithm is evenly spread."""
        return float(np.exp(self.between(np.log(least), np.log(most))))

    def weight(self, natural=1.0):
        return natural * (self.size(1e-2, 1e2) if self.chance(0.8) else self.size(1e-8, 1e8))

    def bounds(self, centre, unit, share=0.7):
        if not self.chance(share):
            return None
        lower, upper = centre - unit * self.size(0.3, 10), centre + unit * self.size(0.3, 10)
        return self.pick(*[(lower, upper)] * 4, (lower, None), (None, upper))

    def reference(self, centre, unit, duration):
        first, second = (centre + unit * self.between(-1, 1, np.shape(centre)) for _ in range(2))
        return self.pick(first, levels({0: centre, duration / 4: first, duration / 2: second}))


class Linear:
    """A random linear plant, a model of it, and a run. `du` and `dy` are the signals' sizes."""

    def __init__(self, dice, *, samples=24, loops=1, most_states=4, at_zero=False):
        self.dice, self.Ts, self.loops = dice, dice.size(1e-2, 1e2), loops
        self.du, self.dy = (dice.size(1e-6, 1e6) if dice.chance(0.3) else 1.0 for _ in range(2))
        centre = 0.0 if at_zero else dice.pick(0, 5)
        self.u0, self.y0 = np.full(loops, centre * self.du), np.full(loops, centre * self.dy)
        poles = [-dice.size(0.05, 3) for _ in range(dice.whole(1, most_states))]
        if len(poles) > 1 and dice.chance(0.3):
            poles[-2:] = poles[-1] * (1 + np.array([1j, -1j]) * dice.size(0.3, 5))
        elif dice.chance(0.35):  # unstable, or integrating
            poles[0] = dice.pick(dice.size(0.01, 0.1), dice.size(0.1, 1.5), 0.0)
        zeros = [dice.pick(-1, 1) * dice.size(0.1, 3) for _ in poles if dice.chance(0.25)]
        self.integrates, self.gain = 0.0 in poles, dice.pick(-1, 1) * self.dy / self.du
        self.denominator, self.numerator = (self._polynomial(roots) for roots in (poles, zeros))
        self.mixing = np.eye(loops) + (loops > 1) * dice.between(-0.8, 0.8, (loops, loops))
        self.model = self.system()
        # Only a plant that is its own model, at rest and undisturbed, must keep output bounds.
        self.exact = dice.chance(0.35)
        true = self.model if self.exact else self.system(dice.size(0.6, 1.6), dice.size(0.7, 1.4))
        self.plant = models.LinearPlant(
            true, sample_time=self.Ts, operating_point=(self.u0, self.y0)
        )
        duration = samples * self.Ts
        self.run = {"duration": duration, "initial_state": 0, "initial_input": self.u0}
        self.run["reference"] = dice.reference(self.y0, self.dy * dice.pick(0.3, 1, 5), duration)
        if not self.exact:
            name, unit = dice.pick(
                (self.plant.inputs[0], self.du), (self.plant.outputs[0], self.dy)
            )
            upset = levels({0: 0, duration / 3: unit * dice.between(-1, 1)})
            self.run["disturbances"] = {f"{name}_offset": upset}
            self.run["noise"] = self.dy * dice.pick(0, 0.01, 0.3)
            self.run["initial_input"] = self.u0 + self.du * dice.pick(0, 0, dice.between(-2, 2))

    def _polynomial(self, roots):
        coefficients = np.atleast_1d(np.poly(np.array(roots) / self.Ts)).real
        return coefficients / (coefficients[-1] or coefficients[-2] / self.Ts)

    def system(self, gain=1.0, slowness=1.0):
        stretch = slowness ** np.arange(len(self.denominator))[::-1]
        one = control.tf(gain * self.gain * self.numerator, self.denominator * stretch)
        if self.loops == 1:
            return one
        both = control.append(*[self.realised(one)] * self.loops)
        return control.ss(both.A, both.B @ self.mixing, both.C, both.D @ self.mixing)

    def realised(self, system):
        """A state space. SciPy would take the coefficients of a tiny gain for zeros."""
        return self.gain * control.ss(system / self.gain)

    def horizons(self):
        horizon = self.dice.pick(1, 3, 10, 10, 20, 40)
        moves = self.dice.pick(None, self.dice.whole(1, horizon))
        price = self.dice.weight(self.gain**2) if self.dice.chance(0.92) else 0.0
        return {"horizon": horizon, "control_horizon": moves, "move_weight": price}

    def bounds(self, *signals):
        sizes = {
            "input": (self.u0, self.du, 0.7),
            "move": (0, 0.2 * self.du, 0.4),
            "output": (self.y0, self.dy, 0.4),
        }
        return {f"{name}_bounds": self.dice.bounds(*sizes[name]) for name in signals}

    def observer(self, delay=0):
        kind = "input" if self.integrates else self.dice.pick("input", "output")
        poles = self.dice.between(0, 0.9, self.loops * len(self.denominator))
        return {
            "operating_point": (self.u0, self.y0),
            "disturbance": kind,
            "observer_poles": poles if self.dice.chance(0.2) and not delay else None,
        }

    def loop(self, kind, *model, estimator=None, **settings):
        controller = kind(*model, sample_time=self.Ts, **settings)
        return self.plant, controller, estimator, self.run, self.exact


def gpc(dice, kind=controllers.GPC):
    case = Linear(dice)
    settings = case.horizons() | {"noise_filter": dice.pick((1,), (1, -0.8), (1, -1.8, 0.81))}
    if kind is controllers.GPC:
        settings |= case.bounds("input", "move", "output")
        settings |= {"preview": dice.chance(0.3), "fallback": dice.pick(None, "soften")}
    return case.loop(kind, case.model, **settings)


def pi(dice):
    case = Linear(dice, loops=dice.pick(1, 1, 2))
    return case.loop(
        controllers.PI,
        gain=[dice.weight(0.3 / case.gain) for _ in range(case.loops)],
        integral_time=dice.pick(np.inf, dice.weight(5 * case.Ts), dice.weight(5 * case.Ts)),
        anti_windup=dice.chance(0.8),
        **case.bounds("input", "move"),
    )


def offset_free(dice):
    case = Linear(dice, loops=dice.pick(1, 1, 2))
    settings = case.horizons() | case.bounds("input", "move", "output") | case.observer()
    settings["state_bounds"] = dice.bounds(0, 10 * case.du, 0.15)
    both = ("soften", "nearest-reachable")
    fallback = dice.pick(None, *both, both, both)
    return case.loop(controllers.OffsetFreeMPC, case.model, fallback=fallback, **settings)


def robust(dice, form):
    case = Linear(dice, samples=dice.pick(4, 4, 12), most_states=2)
    case.exact = False  # The certificate does not cover a reference off the operating point.
    spread = 1 + dice.size(0.01, 1)
    family = models.IntervalTransferFunction(
        case.model,
        minimal=case.system(dice.pick(*[1] * 9, -1) / spread),
        maximal=case.system(spread, dice.pick(1, spread**0.5)),
        delay=case.Ts * dice.pick(0, 0, 0, 0.6),
        realisation=dice.pick("observable", "controllable"),
    )
    both = ("last-gain", "nearest-reachable")
    return case.loop(
        controllers.RobustMPC,
        family,
        form=form,
        state_weight=dice.weight(case.dy**-2),
        integral_weight=dice.weight(0.1 * case.dy**-2),
        input_weight=dice.weight(case.du**-2),
        input_bounds=dice.bounds(case.u0, 5 * case.du),
        output_bounds=dice.bounds(case.y0, 5 * case.dy, 0.2),
        solver="scs" if dice.chance(0.1) else "clarabel",
        fallback=dice.pick(None, *both, both, both),
        **case.observer(family.delay),
    )


def learner(dice, kind):
    case = Linear(dice, samples=dice.pick(4, 20), at_zero=True)
    case.run["batches"], settings = dice.whole(2, 5), case.bounds("input")
    if kind is controllers.ILC:
        return case.loop(
            kind, gain=dice.weight(0.5 / case.gain), delay=dice.whole(0, 6), **settings
        )
    settings["horizon"] = dice.pick(1, 5, 15, 30)
    settings["change_weight"] = dice.weight(case.gain**2)
    settings["move_weight"] = dice.pick(0, dice.weight(case.gain**2))
    if kind is controllers.BMPC:
        for name in ("noise", "batch", "drift", "initial"):
            settings[f"{name}_variance"] = dice.weight(0.01 * case.dy**2)
        response = control.step_response(case.realised(case.model), np.arange(30) * case.Ts).outputs
        return case.loop(kind, response, **settings)
    model, swing = case.realised(case.model).sample(case.Ts), dice.pick(1, 1, 30)

    def linearisation(states, inputs, outputs):
        # As on a titration curve, the gain may change a thousandfold within the horizon.
        gains, ones = swing ** np.sin(np.arange(len(states)))[:, None], np.ones((len(states), 1))
        return ones[..., None] * model.A, ones * model.B.T, gains * model.C

    median = estimators.TrimmedMedian(half_width=dice.whole(1, 5), drop_lowest=1, drop_highest=1)
    settings["filters"] = dice.pick([], [median], [median, estimators.EWMA(weight=0.3)])
    twin = replace(case.plant, system=model)
    estimator = estimators.OpenLoopEstimator(twin, initial_state=0, sample_time=case.Ts)
    return case.loop(kind, linearisation, estimator=estimator, **settings)


def hammerstein(dice):
    tank = models.PHReactor(
        models.Buffer(dice.pick([6.35, 10.25], [4.76], [])),
        acid_feed=models.Solution(Wa=3e-3),
        buffer_feed=models.Solution(Wa=-3e-2, Wb=3e-2),
        base_feed=models.Solution(Wa=-3.05e-3, Wb=5e-5),
        acid_flow=16.6,
        buffer_flow=dice.size(0.02, 1),
        area=207,
        outflow=dice.pick("overflow", "overflow", dice.between(20, 45)),
    )
    curve, flow, Ts = tank.titration_curve(), dice.between(5, 25), dice.size(1, 60)
    level, lag = curve(flow), dice.size(20, 300)
    controller = controllers.HammersteinMPC(
        curve,
        control.tf(dice.pick([1], [1], [-lag / 3, 1]), dice.pick([lag, 1], [lag**2 / 4, lag, 1])),
        sample_time=Ts,
        horizon=dice.pick(3, 10, 40),
        control_horizon=dice.pick(None, 1, 3),
        move_weight=dice.weight(),
        input_bounds=dice.pick(None, (0, None), (0, 30), (0, 30), (flow / 2, flow + 1)),
        move_bounds=dice.bounds(0, 0.1, 0.4),
        output_bounds=dice.bounds(level, 1, 0.4),
        forgetting=dice.pick(None, 1, 0.98, 0.5),
        initial_covariance=dice.weight(),
        saturation=dice.pick(None, (0, 40)),
        preview=dice.chance(0.3),
        fallback=dice.pick(None, "soften"),
    )
    run = {"duration": 30 * Ts, "initial_state": [*curve.invariants(flow), 14]}
    run |= {"initial_input": flow, "reference": dice.reference(level, 1, 30 * Ts)}
    run["disturbances"] = {"q1": levels({0: 16.6, 9 * Ts: dice.between(12, 20)})}
    return tank, controller, None, run | {"noise": dice.pick(0, 0.01, 0.3)}, False


def haldane(X, S, D, growth_max, unit):
    growth = growth_max * S / (0.5 + S + S**2 / 4)
    return {"X": (growth - D) * X, "S": D * (10 - S) - growth * X / unit}


@cache
def reactor(name, measured):
    """A model, a steady state, a parameter to disturb, and a profit. Tracing is done once."""
    if name == "fermenter":
        model, held, guess = models.fermenter(), [0.164, 23.4], [7, 5, 25]
        parameter, profit = "cell_yield", lambda D, P: D * P
    else:
        unit = 1e4 if name == "badly scaled" else 0.5
        parameters = {"growth_max": 0.5, "unit": unit}
        model = models.Model(haldane, states=["X", "S"], inputs=["D"], parameters=parameters)
        held, guess = [0.25], [6 * unit, 3.4] if name == "unstable" else [9 * unit, 0.6]
        parameter, profit = "growth_max", lambda D, X: D * X
    model = model.with_outputs(*model.states[: None if measured else -1])
    point = controllers.OperatingPoint(model.steady_state(held, guess=guess), held)
    return model, point, parameter, profit


def nmpc_limits(dice, x, u, outputs, parameter, nominal, Ts):
    """Settings that only the general planner takes."""

    def around(centre, share):
        lower, upper = centre / dice.size(1.02, 3), centre * dice.size(1.02, 3)
        return dice.pick((lower, upper), (0, upper), (lower, None)) if dice.chance(share) else None

    both = ("soften", "drop-region")
    step = u * dice.size(0.02, 1)
    return {
        "state_bounds": around(x, 0.7),
        "output_bounds": around(outputs, 0.2),
        "move_bounds": dice.pick(None, (-step, step)),
        "move_weight": dice.pick(0, dice.weight(u**-2)),
        "state_weight": dice.weight(x**-2) * np.r_[1, dice.random.integers(2, size=len(x) - 1)],
        "input_weight": dice.pick(0, dice.weight(u**-2), dice.weight(u**-2)),
        "forecast": dice.pick(None, None, {parameter: lambda t: nominal * (1 + 0.01 * t / Ts)}),
        "fallback": dice.pick(None, *both, both, both, both),
    }


def nmpc(dice, moving, limited=False):
    measured = dice.chance(0.5)
    name = dice.pick("fermenter", "stable", "unstable", "badly scaled")
    model, point, parameter, profit = reactor(name, measured)
    x, u, nominal, Ts = point.state, point.input, model.parameters[parameter], dice.pick(0.2, 1)
    target = point
    if moving:
        search = {"guess": point, "lookahead": dice.pick(None, None, 2, 20)}
        search["state_bounds"] = dice.pick(None, (0, None), (x / 2, 2 * x))
        search["solver"] = "ipopt" if dice.chance(0.1) else "sqp"
        economic = partial(controllers.EconomicTarget, profit=profit)
        target = dice.pick(controllers.OffsetFreeTarget, economic)(model, **search)
    horizon, wide = dice.pick(2, 6, 12), (0, u * dice.size(1.1, 5))
    controller = controllers.NMPC(
        model,
        sample_time=Ts,
        horizon=horizon,
        blocks=dice.pick(None, dice.whole(1, horizon)),
        target=target,
        state_weight=dice.pick(1, dice.weight(x**-2)),
        input_weight=dice.weight(u**-2),
        input_bounds=dice.pick(None, (0, None), wide, wide, wide, (0.9 * u, 2 * u)),
        terminal=dice.pick("region", "region", "cost", None),
        region=dice.pick("cost-bound", "decrease"),
        running_cost=dice.pick("integral", "sum"),
        fallback=dice.pick(None, "drop-region", "drop-region"),
        solver="ipopt" if dice.chance(0.1) else "sqp",
    )
    outputs, estimator = x[: len(model.outputs)], None
    if limited:
        changes = nmpc_limits(dice, x, u, outputs, parameter, nominal, Ts)
        changes["preview"] = isinstance(target, controllers.OffsetFreeTarget) and dice.chance(0.5)
        if not moving and dice.chance(0.5):
            changes |= {"target": None, "terminal": None, "state_weight": None, "input_weight": 0}
            changes |= {"output_weight": dice.weight(outputs**-2), "preview": dice.chance(0.5)}
        controller = replace(controller, **changes)
    if not measured or dice.chance(0.2):
        fit = {"parameter_bounds": {parameter: (nominal / 4, nominal * 4)}, "horizon": 3}
        estimator = dice.pick(estimators.EKF, partial(estimators.AdaptiveEKF, **fit))(
            model,
            sample_time=Ts,
            initial_state=x,
            process_covariance=dice.weight(1e-4 * x**2),
            measurement_covariance=dice.weight(1e-4 * outputs**2),
        )
    start = x * np.exp(dice.pick(0.02, 0.2, 1) * dice.between(-1, 1, len(x)))
    run = {"duration": 5 * Ts, "initial_state": start, "initial_input": u}
    run["reference"] = dice.reference(outputs, outputs * dice.pick(0.05, 0.5), 5 * Ts)
    run["disturbances"] = {parameter: nominal * dice.pick(1, dice.size(0.6, 1.6))}
    run["noise"] = outputs * dice.pick(0, 0.01, 0.1)
    if exact := limited and estimator is None and not controller.forecast and dice.chance(0.7):
        run |= {"noise": 0, "measured": [parameter], "keep_plans": True}
    return model, controller, estimator, run, exact


KINDS = {
    "PI": pi,
    "GPC": gpc,
    "StateSpaceGPC": partial(gpc, kind=controllers.StateSpaceGPC),
    "HammersteinMPC": hammerstein,
    "ILC": partial(learner, kind=controllers.ILC),
    "BMPC": partial(learner, kind=controllers.BMPC),
    "INMPC": partial(learner, kind=controllers.INMPC),
    "OffsetFreeMPC": offset_free,
    "RobustMPC-huang": partial(robust, form="huang"),
    "RobustMPC-kothare": partial(robust, form="kothare"),
    "NMPC-fixed": partial(nmpc, moving=False),
    "NMPC-moving": partial(nmpc, moving=True),
    "NMPC-limited": partial(nmpc, moving=False, limited=True),
    "NMPC-limited-moving": partial(nmpc, moving=True, limited=True),
}


def require_within(values, bounds, margin=0.0):
    lower, upper = bounds or (None, None)
    assert lower is None or (values >= lower - margin).all(), f"{values.min()} is below {lower}"
    assert upper is None or (values <= upper + margin).all(), f"{values.max()} is above {upper}"


def require_sound(run, controller, initial_input, exact):
    """Every promise that a run, or the part of one before an error, can be held to."""
    for name, values in run.signals.items():
        assert np.isfinite(values).all(), f"{name} is not finite"
    settings = vars(controller)
    inputs = np.column_stack([run[name] for name in run.inputs])
    require_within(inputs, settings.get("input_bounds"))
    require_within(inputs, settings.get("saturation"))
    asked = f"{settings.get('fallback')} {'saturate' if settings.get('saturation') else ''}"
    assert all(name in asked for used in run.fallback for name in used.split(", "))
    if "v" in run:  # Hammerstein's move bounds are on v.
        inputs, initial_input = run["v"][:, None], controller.static_map(initial_input)
    moves = np.diff(inputs, axis=0, prepend=np.broadcast_to(initial_input, (1, inputs.shape[1])))
    # PI says that it jumps into input_bounds from a start outside them.
    first = 1 if isinstance(controller, controllers.PI) else 0
    rounding = 1e-9 * np.abs(inputs).max(initial=0)
    require_within(moves[first:], settings.get("move_bounds"), rounding)
    strict = run.fallback == ""
    if exact and isinstance(controller, controllers.NMPC):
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
    """How one scenario ends: "finished", "fallback" or the name of the error."""
    with patience(), warnings.catch_warnings(action="error"):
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
    require_sound(run, controller, options["initial_input"], exact)
    return result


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
