"""Random closed loops for every controller. Each kind makes one from a `Dice`.

They vary the plant, the settings, the units (1e-9 to 1e12), the start, the gaps in the
measurements and the number of inputs.
"""

from dataclasses import replace
from functools import cache, partial

import control
import numpy as np

from bioreactor_mpc import (
    controllers,
    estimators,
    models,
)
from bioreactor_mpc import steps as levels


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

    def units(self, count):
        """Each signal's own size."""
        return np.array([self.size(1e-9, 1e12) if self.chance(0.3) else 1.0 for _ in range(count)])

    def gaps(self, outputs, sample_time, samples):
        """Where the measurements are missing."""
        table = self.random.random((samples, outputs)) < self.pick(0, 0, 0, 0, 0.1, 0.5)
        return lambda t: table[round(t / sample_time)]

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
    """A random linear plant, a model of it, and a run. `du` and `dy` are the signals' sizes.

    There are `spare` more inputs than outputs.
    """

    def __init__(self, dice, *, samples=24, loops=1, most_states=4, at_zero=False, spare=0):
        self.dice, self.Ts, self.loops = dice, dice.size(1e-2, 1e2), loops
        self.du, self.dy = dice.units(loops + spare), dice.units(loops)
        centre = 0.0 if at_zero else dice.pick(0, 5)
        self.u0, self.y0 = centre * self.du, centre * self.dy
        poles = [-dice.size(0.05, 3) for _ in range(dice.whole(1, most_states))]
        if len(poles) > 1 and dice.chance(0.3):
            poles[-2:] = poles[-1] * (1 + np.array([1j, -1j]) * dice.size(0.3, 5))
        elif dice.chance(0.35):  # unstable, or integrating
            poles[0] = dice.pick(dice.size(0.01, 0.1), dice.size(0.1, 1.5), 0.0)
        zeros = [dice.pick(-1, 1) * dice.size(0.1, 3) for _ in poles if dice.chance(0.25)]
        self.integrates, self.gain = 0.0 in poles, dice.pick(-1, 1) * self.dy[0] / self.du[0]
        self.denominator, self.numerator = (self._polynomial(roots) for roots in (poles, zeros))
        shape = loops, loops + spare
        mixing = np.eye(*shape) + (shape != (1, 1)) * dice.between(-0.8, 0.8, shape)
        self.mixing = mixing * self.du[0] / self.du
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
        self.run["missing"] = dice.gaps(loops, self.Ts, samples)
        if not self.exact:
            if dice.chance(0.4):  # away from rest: where a few random inputs have left it
                state, nominal = np.zeros(len(self.plant.states)), np.zeros(2 * loops + spare)
                for _ in range(3):
                    held = self.u0 + self.du * dice.between(-2, 2, len(self.du))
                    state = self.plant.advance(state, held, nominal, self.Ts)
                self.run["initial_state"] = state
            name, unit = dice.pick(
                (self.plant.inputs[0], self.du[0]), (self.plant.outputs[0], self.dy[0])
            )
            upset = levels({0: 0, duration / 3: unit * dice.pick(0, dice.between(-1, 1))})
            self.run["disturbances"] = {f"{name}_offset": upset}
            self.run["noise"] = self.dy * dice.pick(0, 0.01, 0.3)
            self.run["initial_input"] = self.u0 + self.du * dice.pick(0, 0, dice.between(-2, 2))

    def _polynomial(self, roots):
        coefficients = np.atleast_1d(np.poly(np.array(roots) / self.Ts)).real
        return coefficients / (coefficients[-1] or coefficients[-2] / self.Ts)

    def system(self, gain=1.0, slowness=1.0):
        stretch = slowness ** np.arange(len(self.denominator))[::-1]
        one = control.tf(gain * self.gain * self.numerator, self.denominator * stretch)
        if self.mixing.size == 1:
            return one
        both = control.append(*[self.realised(one)] * self.loops)
        scale = (self.dy / self.dy[0])[:, None]
        return control.ss(
            both.A, both.B @ self.mixing, scale * both.C, scale * both.D @ self.mixing
        )

    def realised(self, system):
        """A state space. SciPy would take the coefficients of a tiny gain for zeros."""
        return self.gain * control.ss(system / self.gain)

    def horizons(self):
        horizon = self.dice.pick(1, 3, 10, 10, 20, 40)
        moves = self.dice.pick(None, self.dice.whole(1, horizon))
        price = self.dice.weight() * self.dice.chance(0.92)
        weights = {"output_weight": self.dy**-2, "move_weight": price * self.du**-2}
        if self.mixing.size == 1:
            weights = {"move_weight": price * self.gain**2}
        return {"horizon": horizon, "control_horizon": moves, **weights}

    def bounds(self, *signals):
        sizes = {
            "input": (self.u0, self.du, 0.7),
            "move": (0, 0.2 * self.du, 0.4),
            "output": (self.y0, self.dy, 0.4),
        }
        return {f"{name}_bounds": self.dice.bounds(*sizes[name]) for name in signals}

    def observer(self, delay=0):
        square = len(self.du) == self.loops
        kind = (
            "output"
            if not square
            else "input"
            if self.integrates
            else self.dice.pick("input", "output")
        )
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
        gain=[
            dice.weight(0.3 * np.sign(case.gain) * du / dy)
            for du, dy in zip(case.du, case.dy, strict=True)
        ],
        integral_time=dice.pick(np.inf, dice.weight(5 * case.Ts), dice.weight(5 * case.Ts)),
        anti_windup=dice.chance(0.8),
        **case.bounds("input", "move"),
    )


def offset_free(dice):
    case = Linear(dice, loops=dice.pick(1, 1, 2), spare=dice.pick(0, 0, 0, 1))
    settings = case.horizons() | case.bounds("input", "move", "output") | case.observer()
    settings["state_bounds"] = dice.bounds(0, 10 * case.du[0], 0.15)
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
        state_weight=dice.weight(case.dy[0] ** -2),
        integral_weight=dice.weight(0.1 * case.dy**-2) * dice.chance(0.9),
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
            settings[f"{name}_variance"] = dice.weight(0.01 * case.dy[0] ** 2)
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
    run["missing"] = dice.gaps(1, Ts, 30)
    return tank, controller, None, run | {"noise": dice.pick(0, 0.01, 0.3)}, False


def haldane(X, S, D, growth_max, unit):
    growth = growth_max * S / (0.5 + S + S**2 / 4)
    return {"X": (growth - D) * X, "S": D * (10 - S) - growth * X / unit}


def rescaled(model, profit, unit):
    """The same model and profit, with each state and input in a `unit` of its own."""

    def plain(signals):
        return {name: value / unit.get(name, 1) for name, value in signals.items()}

    def equations(**signals):
        return {name: rate * unit[name] for name, rate in model.equations(**plain(signals)).items()}

    wanted = profit.__code__.co_varnames
    return replace(model, equations=equations), lambda **signals: profit(
        *map(plain(signals).get, wanted)
    )


@cache
def reactor(name, measured, units=None):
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
    if units is not None:
        names = (*model.states, *model.inputs)
        model, profit = rescaled(model, profit, dict(zip(names, units, strict=False)))
        guess, held = (
            np.multiply(guess, units[: len(guess)]),
            np.multiply(held, units[len(guess) : len(names)]),
        )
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
    # Each set of units is traced anew, which takes time, so a few sets serve many scenarios.
    units = dice.pick(None, tuple(10 ** Dice(dice.whole(0, 5)).between(-9, 12, 5)))
    model, point, parameter, profit = reactor(name, measured, units)
    x, u, nominal, Ts = point.state, point.input, model.parameters[parameter], dice.pick(0.2, 1)
    target = point
    if moving:
        search = {"guess": point, "lookahead": dice.pick(None, None, 2, 20)}
        search["state_bounds"] = dice.pick(None, (0, None), (x / 2, 2 * x))
        search["solver"] = "ipopt" if dice.chance(0.1) else "sqp"
        economic = partial(controllers.EconomicTarget, profit=profit)
        tracking = partial(
            controllers.OffsetFreeTarget, output_weight=x[: len(model.outputs)] ** -2
        )
        target = dice.pick(tracking, economic)(model, **search)
    horizon, wide = dice.pick(2, 6, 12), (0, u * dice.size(1.1, 5))
    controller = controllers.NMPC(
        model,
        sample_time=Ts,
        horizon=horizon,
        blocks=dice.pick(None, dice.whole(1, horizon)),
        target=target,
        state_weight=dice.weight(x**-2) if units else dice.pick(1, dice.weight(x**-2)),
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
    if estimator is not None:
        run["missing"] = dice.gaps(len(outputs), Ts, 5)
    if exact := estimator is None and not controller.forecast and dice.chance(0.7):
        run |= {"noise": 0, "measured": [parameter], "keep_plans": True}
    return model, controller, estimator, run, exact


def economic(dice):
    name = dice.pick("fermenter", "stable", "unstable", "badly scaled")
    units = dice.pick(None, tuple(10 ** Dice(dice.whole(0, 5)).between(-9, 12, 5)))
    model, point, parameter, profit = reactor(name, True, units)
    x, u, nominal, Ts = point.state, point.input, model.parameters[parameter], dice.pick(0.2, 1)
    limits = nmpc_limits(dice, x, u, x, parameter, nominal, Ts)
    shrinking = dice.chance(0.5)
    controller = controllers.EconomicNMPC(
        model,
        sample_time=Ts,
        horizon=4 if shrinking else dice.pick(2, 6),
        shrinking=shrinking,
        input_bounds=(dice.pick(0, 0.5 * u), u * dice.size(1.1, 5)),
        fallback=dice.pick(None, "soften"),
        **dict.fromkeys(
            dice.pick(["profit"], ["final_profit"], ["profit", "final_profit"]), profit
        ),
        **{
            key: limits[key]
            for key in ("state_bounds", "output_bounds", "move_bounds", "move_weight")
        },
    )
    start = x * np.exp(dice.pick(0.02, 0.2, 1) * dice.between(-1, 1, len(x)))
    run = {"duration": 5 * Ts, "initial_state": start, "initial_input": u, "keep_plans": True}
    run["disturbances"] = {parameter: nominal * dice.pick(1, dice.size(0.6, 1.6))}
    return model, controller, None, run | {"measured": [parameter]}, True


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
    "EconomicNMPC": economic,
}
