"""Claims F1 to F14."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import RunError
from ...controllers import EconomicTarget, OffsetFreeTarget, OperatingPoint
from .._claims import Check, Finding, Verdict, claim
from ._scenario import CASES, PRECISION, PRINTED_BIOMASS, PRINTED_TARGET, TABLE_2

if TYPE_CHECKING:
    from ._study import Fermentation

_ASSUMED = Verdict.WITH_ASSUMPTIONS
_DIGITS = "half the last digit of Table 2"
_LOOP = "the bounds, κ, no noise, the length of the run, and that the horizons count samples"
_PROFIT = f"a cap on P, with ties broken by productivity; {_LOOP}"
# The least precise of the printed economic targets is X = 8.21: this is one unit of its last digit.
_TARGET_TOLERANCE = 0.01 / PRINTED_TARGET["X"]
# W∞ and α depend on the target, and the paper prints that to three digits.
_REGION_TOLERANCE = 0.01
_FEW = 10  # samples; our reading, as the paper gives no number
_STARTS = 20


def _solve(
    target: OffsetFreeTarget | EconomicTarget, study: Fermentation, state: Any = None
) -> Any:
    if isinstance(target, OffsetFreeTarget):
        return target.solve(study.nominal().state[:2], state=state)
    return target.solve(state=state)


def _samples_to_cover(study: Fermentation, case: str, share: float) -> float:
    """How long the estimate takes to cover this share of the upset for good."""
    upset = study.scenario.upset(case)
    run = study._run(case).between(upset.time)
    allowed = max((1 - share) * abs(upset.after - upset.before), 1e-9)
    outside = np.flatnonzero(np.abs(run["theta_hat"] - upset.after) > allowed)
    needed = int(outside.max(initial=-1)) + 1
    return needed if needed < len(run) else np.inf


@claim("F1", "Table 2 is a steady state of the model.", Verdict.REPRODUCED)
def steady(study: Fermentation) -> Finding:
    plant, printed = study.plant(), [TABLE_2[name] for name in "XSP"]
    feed = [TABLE_2["D"], TABLE_2["Sf"]]
    state = dict(zip("XSP", plant.steady_state(feed, guess=printed), strict=True))
    growth = plant.rates(printed, feed)[0] / TABLE_2["X"] + TABLE_2["D"]
    return Finding(
        published={name: TABLE_2[name] for name in state},
        computed={name: round(value, 4) for name, value in state.items()},
        tolerance=f"Each concentration (g/L) within {_DIGITS}.",
        holds=all(abs(state[name] - TABLE_2[name]) <= PRECISION[name] for name in state),
        note=f"Eq. 26 needs a factor S in its numerator. With it the growth rate at Table 2 is "
        f"{growth:.3f} per hour, and as printed {growth / TABLE_2['S']:.3f}; at rest it equals D.",
    )


@claim("F2", "Table 2 is the optimal steady state.", _ASSUMED)
def optimal(study: Fermentation) -> Finding:
    guess = OperatingPoint([6, 5, 19], [0.2, 20])
    settings: dict[str, Any] = {"guess": guess, "lookahead": None, "state_bounds": (0, None)}
    best = _solve(study.target("economic", profit=lambda D, P: D * P, **settings), study)
    found = dict(zip(("D", "Sf"), best.input, strict=True))
    return Finding(
        published={name: TABLE_2[name] for name in found},
        computed=found,
        tolerance=f"Both inputs (1/h, g/L) within {_DIGITS}.",
        holds=all(abs(found[name] - TABLE_2[name]) <= PRECISION[name] for name in found),
        assumptions="that optimal means the greatest productivity D·P",
        note=f"The greatest productivity is {found['D'] * best.state[2]:.3f} g/L per hour.",
    )


@claim("F3", "X and S return without offset after the yield doubles (Fig. 1).", _ASSUMED)
def offset_free(study: Fermentation) -> Finding:
    run = study.offset_free
    offsets = {name: abs(run.error(name)[-1]) for name in "XS"}
    return Finding(
        published="no offset",
        computed={f"final offset in {name} (g/L)": value for name, value in offsets.items()},
        tolerance=f"Both within {PRECISION['X']} g/L, {_DIGITS}.",
        holds=all(offsets[name] <= PRECISION[name] for name in offsets),
        assumptions=_LOOP,
        note=f"On the way S strays by up to {np.abs(run.error('S')).max():.2f} g/L. An error that "
        f"fades meets this test only in a long enough run, and ours ends at {run.t[-1]:g} h. The "
        f"terminal region was out of reach at {(run.fallback != '').sum()} of {len(run)} samples.",
    )


@claim("F4", "The estimate of the yield follows within a few steps (Fig. 2).", _ASSUMED)
def tracking(study: Fermentation) -> Finding:
    needed = {share: _samples_to_cover(study, "offset-free", share) for share in (0.5, 0.9, 0.99)}
    window = study.scenario.estimator_horizon
    stricter = "holds too" if needed[0.9] <= window else "would differ"
    return Finding(
        published="a few time steps",
        computed={f"samples to cover {100 * k:g} % of the step": v for k, v in needed.items()},
        tolerance=f"90 % within {_FEW} samples.",
        holds=needed[0.9] <= _FEW,
        assumptions=f"that a few is at most {_FEW}; equal weights in eq. 13; {_LOOP}",
        note="The paper gives no number. The threshold is ours and was set with the run in view, "
        "so the counts say more than the verdict. The nearest thing to a yardstick in the paper is "
        f"its window, which holds only new data after {window} samples. Read as 90 % within "
        f"those, the claim {stricter}.",
    )


@claim("F5", "The state estimates, P included, are then unbiased (Fig. 1).", _ASSUMED)
def unbiased(study: Fermentation) -> Finding:
    run = study.offset_free
    errors = {name: np.abs(run[f"{name}_hat"] - run[name]) for name in "XSP"}
    return Finding(
        published="no bias",
        computed={f"final error in {name} (g/L)": error[-1] for name, error in errors.items()},
        tolerance=f"Each within {_DIGITS}.",
        holds=all(errors[name][-1] <= PRECISION[name] for name in errors),
        assumptions=f"a filter that starts at the true state, with covariance Q; {_LOOP}",
        note=f"While the yield is being learnt, the estimate of P is off by up to "
        f"{errors['P'].max():.2f} g/L.",
    )


def _weight(id: str, case: str, when: str) -> Check:
    number = CASES.index(case) + 1
    statement = (
        f"Eq. 21 gives the printed terminal weight W∞ {when} the upset in scenario {number}."
    )

    @claim(id, statement, Verdict.DIFFERS)
    def weight(study: Fermentation) -> Finding:
        region = study.region(case, when)
        gap, transposed = region.gap(region.ours.weight), region.gap(region.transposed_weight)
        cause = ", so that exchange is the likely cause" if transposed < gap / 10 else ""
        return Finding(
            published=region.printed_weight,
            computed=region.ours.weight.round(4),
            tolerance="Within 1 % in Frobenius' norm, as the target is printed to three digits.",
            holds=gap <= _REGION_TOLERANCE,
            assumptions="κ",
            note=f"Our matrix is {100 * gap:.1f} % from the printed one. With eq. 21's two "
            f"transposes exchanged the gap is {100 * transposed:.2g} %{cause}.",
        )

    return weight


def _levels(id: str, case: str, figure: int) -> Check:
    number = CASES.index(case) + 1
    statement = f"Eq. 22 gives the printed terminal levels α of scenario {number} (Fig. {figure})."

    @claim(id, statement, Verdict.DIFFERS)
    def levels(study: Fermentation) -> Finding:
        regions = {when: study.region(case, when) for when in ("before", "after")}
        first = regions["before"]
        K = first.ours.gain[0]
        swing = np.sqrt(first.printed_level * K @ np.linalg.solve(first.printed_weight, K))
        return Finding(
            published={when: region.printed_level for when, region in regions.items()},
            computed={when: region.ours.level for when, region in regions.items()},
            tolerance="Within 1 %, as the target is printed to three digits.",
            holds=all(
                abs(region.ours.level / region.printed_level - 1) <= _REGION_TOLERANCE
                for region in regions.values()
            ),
            assumptions="κ and the input bounds",
            note=f"In the first printed region the local law would move D = "
            f"{first.ours.input[0]:.3f} by ±{swing:.0f} per hour. Even with no input bounds, and "
            f"asking only that the terminal cost fall, the levels are {first.decrease_level:.2g} "
            f"and {regions['after'].decrease_level:.2g}. We found no rule that gives the printed "
            "ones.",
        )

    return levels


@claim("F9", "The economic target is X 8.21, S 5.137, P 36.13, and is reached (Fig. 4).", _ASSUMED)
def economic_target(study: Fermentation) -> Finding:
    last = study._last("economic", "before")
    target = {name: last[f"{name}_target"] for name in "XSP"}
    distance = max(abs(last[name] / target[name] - 1) for name in target)
    # At D = 0 nothing flows and every state is at rest, so the search stops just short of it.
    lower, upper = study.input_bounds()
    slowest = max(lower[0], 0.01)
    settings: dict[str, Any] = {"lookahead": None, "input_bounds": ([slowest, lower[1]], upper)}
    free = _solve(
        study.target("economic", profit=lambda P: P, state_bounds=None, **settings), study
    )
    return Finding(
        published=PRINTED_TARGET,
        computed={name: round(value, 4) for name, value in target.items()}
        | {"plant's distance from it (%)": 100 * distance},
        tolerance=f"The target within {100 * _TARGET_TOLERANCE:.2f} %, one unit of the last digit "
        "of X, and the plant within 1 % of it by the time of the upset.",
        holds=distance <= 0.01
        and all(abs(target[k] / v - 1) <= _TARGET_TOLERANCE for k, v in PRINTED_TARGET.items()),
        assumptions=_PROFIT,
        note=f"The paper's stated aim, the greatest P, does not give this point: it takes D down "
        f"to any bound, and at {free.input[0]:g} per hour P is {free.state[2]:.1f} g/L. Our cap is "
        "calibrated on the printed P, so only X and S count as evidence. S is printed more finely "
        f"than we test it, and ours is {abs(target['S'] - PRINTED_TARGET['S']):.3f} g/L away.",
    )


@claim("F10", "The rise in μm is tracked, and X's target becomes 9.85 (Figs. 4, 5).", _ASSUMED)
def economic_upset(study: Fermentation) -> Finding:
    last = study._last("economic")
    distance = max(abs(last[name] / last[f"{name}_target"] - 1) for name in "XSP")
    return Finding(
        published={"μm (1/h)": study.defaults.growth_after, "X (g/L)": PRINTED_BIOMASS},
        computed={"μm (1/h)": last["theta_hat"], "X (g/L)": last["X_target"]}
        | {"plant's distance from the target (%)": 100 * distance},
        tolerance=f"μm within 0.005 of the plant's, X within {100 * _TARGET_TOLERANCE:.2f} % as "
        "in F9, and the plant within 1 % of its target.",
        holds=abs(last["theta_hat"] - last["theta"]) <= 0.005
        and abs(last["X_target"] / PRINTED_BIOMASS - 1) <= _TARGET_TOLERANCE
        and distance <= 0.01,
        assumptions=_PROFIT,
        note="Nothing is calibrated on this X: the cap is the one from before the upset.",
    )


def _successes(study: Fermentation, case: str, **changes: Any) -> int:
    """How many of the random guesses lead to the target that the nominal guess leads to."""
    now, random = study.nominal().state, np.random.default_rng(0)
    right = _solve(study.target(case, **changes), study, now)
    found = 0
    for _ in range(_STARTS):
        guess = OperatingPoint(random.uniform(0, 2 * now), random.uniform(*study.input_bounds()))
        try:
            answer = _solve(study.target(case, guess=guess, **changes), study, now)
        except RunError:
            continue
        found += bool(np.allclose(answer.state, right.state, rtol=_TARGET_TOLERANCE))
    return found


@claim(
    "F14",
    "The dynamic target problems approximate the steady ones, and converge more easily.",
    _ASSUMED,
)
def dynamic_targets(study: Fermentation) -> Finding:
    gaps, dynamic, steady = [], [], []
    for case in CASES:
        region = study.region(case, "after")
        exact = _solve(study.target(case, model=region.model, lookahead=None), study)
        gaps.append(np.abs(region.ours.state / exact.state - 1).max())
        dynamic.append(_successes(study, case))
        steady.append(_successes(study, case, lookahead=None))
    return Finding(
        published="approximations that are easier to converge",
        computed={
            "largest gap at the end of a run (%)": 100 * max(gaps),
            "guesses that succeed in eqs. 15 and 17": dynamic,
            "guesses that succeed in eqs. 14 and 16": steady,
        },
        tolerance=f"The targets agree within {100 * _TARGET_TOLERANCE:.2f} %, as in F9, and each "
        f"dynamic form finds that target from more of {_STARTS} random guesses than its twin.",
        holds=max(gaps) <= _TARGET_TOLERANCE and all(np.greater(dynamic, steady)),
        assumptions="our solvers in place of fmincon; guesses spread evenly over the input bounds "
        "and up to twice the nominal state",
        note="Ease of convergence belongs to a solver and its guesses as much as to a problem. The "
        "test leans towards the dynamic forms: they start from a living culture and guess only the "
        "inputs, and a steady search fails it by ending at any other steady state, even one that "
        "meets eq. 14 exactly.",
    )


CHECKS = (
    steady,
    optimal,
    offset_free,
    tracking,
    unbiased,
    _weight("F6", "offset-free", "before"),
    _weight("F7", "offset-free", "after"),
    _levels("F8", "offset-free", 3),
    economic_target,
    economic_upset,
    _weight("F11", "economic", "before"),
    _weight("F12", "economic", "after"),
    _levels("F13", "economic", 6),
    dynamic_targets,
)
