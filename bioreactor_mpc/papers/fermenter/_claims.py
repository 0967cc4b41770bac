"""Claims F1 to F16."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ..._errors import RunError
from ...controllers import OperatingPoint
from ...simulation import Run
from .._claims import Check, Finding, Verdict, claim
from ._loops import Loops
from ._scenario import CASES, PRECISION, PRINTED_BIOMASS, PRINTED_TARGET, TABLE_2

_ASSUMED = Verdict.WITH_ASSUMPTIONS
_LOOP = "the bounds, κ, the noise, the length of the run, and what the horizons count"
_PROFIT = f"a cap on P that the paper does not state, with ties broken by productivity; {_LOOP}"
_SEEN = 0.01  # the least relative difference that a figure shows
_LAST = 5.0  # hours over which a signal is averaged, so that noise is not taken for an offset
_DIGIT = 0.01  # g/L: the last digit of the printed economic targets' X and P
_FEW = 10  # samples; our reading, as the paper gives no number
_GUESSES = 20  # for each scenario
_AIMS: dict[str, tuple[str, Callable[..., Any]]] = {
    "productivity": ("productivity D·P", lambda D, P: D * P),
    "product": ("product concentration P", lambda P: P),
}


def _settled(run: Run) -> dict[str, float]:
    """Each signal's mean over the last hours of a run."""
    end = run.between(run.t[-1] + run.sample_time - max(_LAST, run.sample_time))
    return {name: float(values.mean()) for name, values in end.signals.items()}


def _gaps(end: dict[str, float], suffix: str, names: Any) -> dict[str, float]:
    """How far each signal is from its companion, such as ``X`` from ``X_hat``, as a share."""
    return {name: abs(end[name] / end[f"{name}_{suffix}"] - 1) for name in names}


@claim("F1", "Table 2 is a steady state of the model.", Verdict.REPRODUCED, surveyed=False)
def steady(study: Loops) -> Finding:
    plant, printed = study.plant(), [TABLE_2[name] for name in "XSP"]
    feed = [TABLE_2["D"], TABLE_2["Sf"]]
    state = dict(zip("XSP", plant.steady_state(feed, guess=printed), strict=True))
    growth = plant.rates(printed, feed)[0] / TABLE_2["X"] + TABLE_2["D"]
    return Finding(
        published={name: TABLE_2[name] for name in state},
        computed={name: round(value, 4) for name, value in state.items()},
        tolerance="At Table 2's inputs, the steady X, S and P round to the printed ones.",
        holds=all(abs(state[name] - TABLE_2[name]) <= PRECISION[name] for name in state),
        note=f"Eq. 26 needs a factor S in its numerator. With it the growth rate at Table 2 is "
        f"{growth:.3f} per hour, and as printed {growth / TABLE_2['S']:.3f}; at rest it equals D.",
    )


@claim("F2", "Table 2 is the optimal steady state.", _ASSUMED, calibrated=True)
def optimal(study: Loops) -> Finding:
    aim, profit = _AIMS[study.scenario.nominal_aim]
    best = study._aim(
        "economic",
        profit=profit,
        guess=OperatingPoint([6, 5, 19], [0.2, 20]),
        lookahead=None,
        state_bounds=(0, None),
    )
    found = dict(zip(("D", "Sf"), best.input, strict=True))
    return Finding(
        published={name: TABLE_2[name] for name in found},
        computed=found,
        tolerance=f"The steady inputs that give the greatest {aim} round to the printed D and Sf.",
        holds=all(abs(found[name] - TABLE_2[name]) <= PRECISION[name] for name in found),
        assumptions=f"that optimal means the greatest {aim}, within the input bounds",
        note="The paper does not say what is optimised, and the book's aim was chosen to fit. "
        f"At the optimum P is {best.state[2]:.1f} g/L, and the productivity is "
        f"{found['D'] * best.state[2]:.3f} g/L per hour.",
    )


@claim("F3", "X and S return without offset after the yield doubles (Fig. 1).", _ASSUMED)
def offset_free(study: Loops) -> Finding:
    run = study.offset_free
    offsets = _gaps(_settled(run), "reference", "XS")
    upset = study.scenario.yield_time
    last = run.t[np.abs(run.error("S")) > _SEEN * run["S_reference"]].max(initial=upset)
    return Finding(
        published="no offset",
        computed={f"offset in {name} (%)": 100 * gap for name, gap in offsets.items()},
        tolerance=f"Over the last {_LAST:g} h, X and S average within 1 % of their set-points.",
        holds=max(offsets.values()) <= _SEEN,
        assumptions=_LOOP,
        note=f"The paper also calls the return quick. S strays by up to "
        f"{np.abs(run.error('S')).max():.2f} g/L, and the last time that it is more than 1 % "
        f"off is {last - upset:g} h after the upset.",
    )


@claim(
    "F4",
    "The estimate of the yield follows within a few steps (Fig. 2).",
    _ASSUMED,
    calibrated=True,
)
def tracking(study: Loops) -> Finding:
    upset = study.scenario.upset("offset-free")
    left = np.abs(study.offset_free.between(upset.time)["theta_hat"] - upset.after)
    step = abs(upset.after - upset.before)
    needed = {
        percent: next(iter(np.flatnonzero(left <= (1 - percent / 100) * step + 1e-9)), np.inf)
        for percent in (50, 90, 99)
    }
    window = study.scenario.samples(study.scenario.estimator_horizon)
    stricter = "holds too" if needed[90] <= window else "would differ"
    return Finding(
        published="a few time steps",
        computed={f"samples to cover {k} % of the step": v for k, v in needed.items()},
        tolerance=f"The estimate covers 90 % of the step within {_FEW} samples.",
        holds=needed[90] <= _FEW,
        assumptions=f"that a few is at most {_FEW}; equal weights in eq. 13; {_LOOP}",
        note="The paper gives no number, and we set this one with the run in view, so the counts "
        f"say more than the verdict. Read as 90 % within the estimator's window of {window} "
        f"samples, the claim {stricter}.",
    )


@claim("F5", "The state estimates, P included, are then unbiased (Fig. 1).", _ASSUMED)
def unbiased(study: Loops) -> Finding:
    run = study.offset_free
    biases = _gaps(_settled(run), "hat", "XSP")
    return Finding(
        published="no bias",
        computed={f"bias in {name} (%)": 100 * gap for name, gap in biases.items()},
        tolerance=f"Over the last {_LAST:g} h, X, S and P average within 1 % of their estimates.",
        holds=max(biases.values()) <= _SEEN,
        assumptions=f"a filter that starts at the true state, and its first covariance; {_LOOP}",
        note="On the way the estimate of P is off by up to "
        f"{np.abs(run['P_hat'] - run['P']).max():.2f} g/L.",
    )


def _weight(id: str, case: str, when: str, *, calibrated: bool = False) -> Check:
    number = CASES.index(case) + 1
    statement = (
        f"Eq. 21 gives the printed terminal weight W∞ {when} the upset in scenario {number}."
    )

    @claim(
        id, statement, Verdict.DIFFERS, cause="transposes exchanged in W∞", calibrated=calibrated
    )
    def weight(study: Loops) -> Finding:
        region = study.region(case, when)
        gap, transposed = region.gap(region.ours.weight), region.gap(region.transposed_weight)
        cause = ", so that exchange is the likely cause" if transposed < gap / 10 else ""
        return Finding(
            published=region.printed_weight,
            computed=region.ours.weight.round(4),
            # A target that has not quite settled, as the paper's may not have, moves W∞ by 1 %.
            tolerance="The two matrices differ by at most 2 % of the printed one's norm.",
            holds=gap <= 0.02,
            assumptions="κ, taken from the first printed W∞" + "; the cap on P" * (number == 2),
            note=f"Our matrix is {100 * gap:.1f} % from the printed one. With eq. 21's two "
            f"transposes exchanged the gap is {100 * transposed:.2g} %{cause}.",
        )

    return weight


def _levels(id: str, case: str, figure: int) -> Check:
    number = CASES.index(case) + 1
    statement = f"Eq. 22 gives the printed terminal levels α of scenario {number} (Fig. {figure})."

    @claim(id, statement, Verdict.DIFFERS, cause="terminal levels α too large")
    def levels(study: Loops) -> Finding:
        regions = {when: study.region(case, when) for when in ("before", "after")}
        first = regions["before"]
        K = first.ours.gain[0]
        swing = np.sqrt(first.printed_level * K @ np.linalg.solve(first.printed_weight, K))
        return Finding(
            published={when: region.printed_level for when, region in regions.items()},
            computed={when: region.ours.level for when, region in regions.items()},
            # The paper lowers α by steps of a size that it does not give.
            tolerance="Both levels are within a factor of two of the printed ones.",
            holds=all(0.5 <= r.ours.level / r.printed_level <= 2 for r in regions.values()),
            assumptions="κ and the input bounds" + "; the cap on P" * (number == 2),
            note=f"In the first printed region the local law would move D = "
            f"{first.ours.input[0]:.3f} by ±{swing:.2g} per hour. Even with no input bounds, and "
            f"asking only that the terminal cost fall, the levels are {first.decrease_level:.2g} "
            f"and {regions['after'].decrease_level:.2g}.",
        )

    return levels


@claim(
    "F9",
    "The economic target is X 8.21, S 5.137, P 36.13, and is reached (Fig. 4).",
    _ASSUMED,
    calibrated=True,
)
def economic_target(study: Loops) -> Finding:
    run = study.economic.between(0, study.scenario.growth_time)
    target = {name: _settled(run)[f"{name}_target"] for name in "XSP"}
    distance = max(abs(run[name][-1] / target[name] - 1) for name in target)
    free = study._aim("economic", profit=lambda P: P, state_bounds=(0, None), lookahead=None)
    return Finding(
        published=PRINTED_TARGET,
        computed={name: round(value, 4) for name, value in target.items()}
        | {"plant's distance from it (%)": 100 * distance},
        tolerance=f"Over the {_LAST:g} h before the upset, the target averages within {_DIGIT} g/L "
        "of the printed one, and the plant ends within 1 % of it.",
        holds=distance <= _SEEN
        and all(abs(target[name] - value) <= _DIGIT for name, value in PRINTED_TARGET.items()),
        assumptions=_PROFIT,
        note="The paper's stated aim, the greatest steady P, takes D down to its bound, and at our "
        f"{free.input[0]:.2g} per hour P is {free.state[2]:.1f} g/L. A higher bound could give "
        "this point, but then not that of F10. "
        "The cap is fitted to the printed P and the tie-break to the printed S, and X then follows "
        "from the balances. The survey draws either that cap or none, so it does not test the cap.",
    )


@claim(
    "F10",
    "The rise in μm is tracked, and X's target becomes 9.85 (Figs. 4, 5).",
    _ASSUMED,
    calibrated=True,
)
def economic_upset(study: Loops) -> Finding:
    end = _settled(study.economic)
    distance = max(_gaps(end, "target", "XSP").values())
    return Finding(
        published={"μm (1/h)": study.defaults.growth_after, "X (g/L)": PRINTED_BIOMASS},
        computed={"μm (1/h)": end["theta_hat"], "X (g/L)": end["X_target"]}
        | {"plant's distance from the target (%)": 100 * distance},
        tolerance=f"Over the last {_LAST:g} h, X's target averages within {_DIGIT} g/L of the "
        "printed one, and μm and the plant within 1 % of their estimate and target.",
        holds=abs(end["X_target"] - PRINTED_BIOMASS) <= _DIGIT
        and max(distance, _gaps(end, "hat", ["theta"])["theta"]) <= _SEEN,
        assumptions=_PROFIT,
        note="No number is fitted to this X, but it is why we cap P and do not bound D instead.",
    )


@claim("F14", "The dynamic target problems approximate the steady ones.", _ASSUMED, calibrated=True)
def dynamic_targets(study: Loops) -> Finding:
    def gap(signals: dict[str, float], case: str, when: str) -> float:
        exact = study.region(case, when).ours.state
        return 100 * np.abs([signals[f"{name}_target"] for name in "XSP"] / exact - 1).max()

    gaps = {
        f"gap between eqs. {equations} (%)": gap(_settled(study._run(case)), case, "after")
        for case, equations in zip(CASES, ("15 and 14", "17 and 16"), strict=True)
    }
    start = {name: values[0] for name, values in study.economic.signals.items()}
    return Finding(
        published="approximations",
        computed=gaps,
        tolerance=f"Over the last {_LAST:g} h of each scenario, the dynamic target averages within "
        "1 % of the steady one.",
        holds=max(gaps.values()) <= 100 * _SEEN,
        assumptions=_PROFIT,
        note="We chose to compare them once the plant has arrived, which favours the claim. At "
        f"the start of scenario 2 they are {gap(start, 'economic', 'before'):.0f} % apart.",
    )


@claim("F15", "The estimates converge for several parameters at once, if observable.", _ASSUMED)
def several_parameters(study: Loops) -> Finding:
    end, symbols = _settled(study._both_upsets), {"cell_yield": "Y", "growth_max": "μm"}
    return Finding(
        published="convergence to the plant's values",
        computed={
            f"{symbol}, true and estimated": [round(end[key], 4) for key in (name, f"{name}_hat")]
            for name, symbol in symbols.items()
        },
        tolerance=f"After Y and μm change together, each is within 1 % of its estimate's average "
        f"over the last {_LAST:g} h.",
        holds=max(_gaps(end, "hat", symbols).values()) <= _SEEN,
        assumptions=f"scenario 1 with both of the paper's upsets at once; {_LOOP}",
        note="The paper cites this result and does not simulate it. One example can bear it out, "
        "but is no proof.",
    )


def _successes(study: Loops, **changes: Any) -> int:
    """How many random first inputs lead to the same target as Table 2's, after each upset."""
    now, found = study.nominal().state, 0
    for case in CASES:
        aim = partial(study._aim, case, model=study.region(case, "after").model, **changes)
        right, random = aim(), np.random.default_rng(study.scenario.seed)
        for _ in range(_GUESSES):
            guess = OperatingPoint(now, random.uniform(*study.input_bounds()))
            with suppress(RunError):
                answer = aim(guess=guess)
                # P is left out, since eq. 14 has two exact answers that differ in it.
                found += np.allclose(answer.state[:2], right.state[:2], rtol=_SEEN)
    return found


@claim(
    "F16",
    "The dynamic target problems converge more easily than the steady ones.",
    Verdict.NOT_CHECKABLE,
)
def convergence(study: Loops) -> Finding:
    return Finding(
        published="easier, in the authors' experience",
        computed={
            "guesses that find the dynamic target": _successes(study),
            "guesses that find the steady target": _successes(study, lookahead=None),
        },
        tolerance="The authors' solver finds the dynamic target from more of their guesses.",
        holds=None,
        note="They used fmincon, and give neither their guesses nor a count. Our counts are for "
        f"our own solvers, from Table 2's state and {2 * _GUESSES} random inputs.",
    )


CHECKS = (
    steady,
    optimal,
    offset_free,
    tracking,
    unbiased,
    _weight("F6", "offset-free", "before", calibrated=True),  # κ is taken from this matrix
    _weight("F7", "offset-free", "after"),
    _levels("F8", "offset-free", 3),
    economic_target,
    economic_upset,
    _weight("F11", "economic", "before"),
    _weight("F12", "economic", "after"),
    _levels("F13", "economic", 6),
    dynamic_targets,
    several_parameters,
    convergence,
)
