"""Claims I1 to I10."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._claims import Finding, Verdict, claim
from . import _jacobians
from ._loops import Loops
from ._plant import Linearisation
from ._trials import ACCURACY, Trials, batch_errors, count_swings

_PLANT = "the feeds, the flows and the reference"
_TUNING = f"{_PLANT}, the control law (with C at the measured pH) and its tuning"
_UNSTABLE = (
    "A run is unstable if its last batch's error is above 0.05 pH RMS, and also above either its "
    "first batch's or twice its best batch's"
)
_ROUNDING = 1e-8  # two exact formulae agree at least this well
_SWINGS = 4  # two full cycles


def _of(count: Any, study: Loops) -> str:
    return f"{int(count)} of {study.scenario.seeds}"


def _arrival(study: Loops, trials: Trials) -> dict[str, str]:
    arrived = trials.arrival[np.isfinite(trials.arrival)]
    first, last = (arrived.min(), arrived.max()) if len(arrived) else (0, 0)
    when = f"{first:.0f}" if first == last else f"{first:.0f} to {last:.0f}"
    return {
        "seeds that reach 0.05 pH RMS": _of(len(arrived), study),
        "in batch": when if len(arrived) else "none",
        "last batch's error, median and range": trials.spread(),
    }


def _converges(trials: Trials) -> bool:
    return bool(trials.arrival.max() <= 10 and trials.median[-1] <= ACCURACY)


_CONVERGES = (
    "The true pH comes within 0.05 RMS, the accuracy that the paper names, in at most 10 batches "
    "under every seed, and the median is still there in the last batch."
)


@claim("I1", "The slope of the titration curve varies widely (Fig. 2).", Verdict.WITH_ASSUMPTIONS)
def _titration(study: Loops) -> Finding:
    flows = np.linspace(0, study.scenario.largest_flow, 6001)
    pH = study.plant().titration_curve()(flows)
    slopes = np.abs(np.gradient(pH, flows))
    return Finding(
        published="a slope that varies widely",
        computed={
            "steepest slope over flattest": round(slopes.max() / slopes.min()),
            "steepest at pH": round(pH[slopes.argmax()], 1),
        },
        tolerance="A factor of at least 10; the paper gives no number for this curve.",
        holds=slopes.max() >= 10 * slopes.min(),
        assumptions="the feeds, the flows and the pK values",
    )


@claim("I2", "Eqs. 10–14 are the Jacobians A and B of the sampled model.", Verdict.DIFFERS)
def _dynamics(study: Loops) -> Finding:
    s = study.scenario
    # Just after the base flow has stepped, so that neither the invariants nor the level rest.
    outflow = s.acid_flow + s.buffer_flow + s.test_flows[0]
    point = study.plant(), study.initial_state(), s.test_flows[1], outflow, s.sample_time
    both = _jacobians.printed_dynamics(*point), _jacobians.automatic_dynamics(*point)
    printed, exact = ({"1 − a": 1 - A[0, 0], "a13": A[0, 2], "a23": A[1, 2]} for A, _ in both)
    same_A, same_B = (
        np.allclose(*pair, rtol=_ROUNDING, atol=0) for pair in zip(*both, strict=True)
    )
    return Finding(
        published=printed,
        computed=exact | {"B agrees": same_B},
        tolerance="The printed formulae equal automatic derivatives, up to rounding, just after a "
        "step in the base flow.",
        holds=same_A and same_B,
        note="Eq. 11 should sum the flows alone, without the factors Wa. Eq. 13 should sum q·Wb, "
        "not q·Wa. Eqs. 12 and 13 have the outflow where the derivative has the total inflow, "
        "which is the same only at a constant level. The controller uses the exact derivatives.",
    )


@claim("I3", "Eqs. 19–21 are the Jacobian C of the pH.", Verdict.REPRODUCED)
def _output(study: Loops) -> Finding:
    points = [(study.plant().buffer, pH, Wb) for pH in range(1, 14) for Wb in (1e-4, 1e-2, 1.0)]
    gap = max(
        np.abs(_jacobians.printed_output(*p) / _jacobians.automatic_output(*p) - 1).max()
        for p in points
    )
    return Finding(
        published="exact",
        computed={"largest relative difference": gap},
        tolerance="The printed formulae equal automatic derivatives, up to rounding, for pH 1 to "
        "13 and for 0.0001 to 1 mol/L of phosphate.",
        holds=gap <= _ROUNDING,
    )


@claim("I4", "The linearised model is unobservable.", Verdict.REPRODUCED)
def _observability(study: Loops) -> Finding:
    run = study.run("INMPC").batch(-1)
    states = np.column_stack([run[name] for name in study.plant().states])
    A, _, C = Linearisation(study.plant(), run.sample_time)(states, run["u"], run["pH"])
    # Powers of A - I span the same rows as powers of A, and are far from parallel.
    rows, change = C[:, None, :], A - np.eye(3)
    matrices = np.concatenate([rows, rows @ change, rows @ change @ change], axis=1)
    lengths = np.linalg.norm(matrices, axis=2, keepdims=True)
    rank = np.linalg.matrix_rank(matrices / lengths, tol=1e-12).max()
    return Finding(
        published="not observable",
        computed={"highest rank along a batch": rank, "states": 3},
        tolerance="At every sample of a batch, the observability matrix has rank below 3.",
        holds=rank < 3,
        note="Both invariants decay at the same rate, so a change in them that leaves the pH "
        "alone stays unseen, whatever the plant's values. This concerns each linearisation by "
        "itself: a batch that passes through several pH values does tell the two apart.",
    )


@claim("I5", "ILC with K = 0.0006 turns unstable after 5 batches (Fig. 4).", Verdict.DIFFERS)
def _ilc(study: Loops) -> Finding:
    trials = study.trials("ILC")
    rises = np.flatnonzero(np.diff(trials.median) > 0)
    turn = int(rises[0]) + 1 if len(rises) else None
    return Finding(
        published="unstable after 5 iterations",
        computed={
            "unstable seeds": _of(trials.unstable, study),
            "error first rises after batch": turn,
            "best batch's error": trials.spread(int(trials.median.argmin()) + 1),
            "last batch's error": trials.spread(),
        },
        tolerance=f"{_UNSTABLE}. Most seeds must be, and the median error must first rise after "
        "batch 4, 5 or 6 (the paper may or may not count the open-loop batch).",
        holds=trials.unstable > study.scenario.seeds / 2 and turn in (4, 5, 6),
        assumptions=f"{_PLANT}, the unit of K, and a delay d = {study.scenario.ilc_delay}",
        note="With d = 1, a small gain on a first-order lag is stable at every frequency, though "
        "the error may rise for some batches while an overshoot climbs the titration curve. "
        "What K does depends on that curve, and so on the feeds that the paper omits.",
    )


@claim("I6", "BMPC on a linear model gives unstable trajectories (Fig. 5).", Verdict.DIFFERS)
def _bmpc(study: Loops) -> Finding:
    trials = study.trials("BMPC")
    light = study.scenario.bmpc_weights[0] / 100
    eager = batch_errors(study.simulate(study.controller("BMPC", change_weight=light)))
    return Finding(
        published="unstable trajectories",
        computed={"unstable seeds": _of(trials.unstable, study)} | _arrival(study, trials),
        tolerance=f"{_UNSTABLE}. Most seeds must be.",
        holds=trials.unstable > study.scenario.seeds / 2,
        assumptions=f"{_PLANT}, and BMPC's tuning",
        note="The outcome hangs on the tuning, which the paper omits. We tuned BMPC by the rule "
        f"that we used for INMPC. With a hundredth of its change weight, seed 0 ends at "
        f"{eager[-1]:.2f} pH RMS after a best batch of {eager.min():.2f}.",
    )


@claim("I7", "INMPC reaches the set-point in a few batches (Fig. 6).", Verdict.WITH_ASSUMPTIONS)
def _inmpc(study: Loops) -> Finding:
    trials = study.trials("INMPC")
    return Finding(
        published="at the set-point in a few batches",
        computed=_arrival(study, trials),
        tolerance=_CONVERGES,
        holds=_converges(trials),
        assumptions=_TUNING,
        note=f"The open-loop first batch has an error of {trials.median[0]:.2f} pH RMS.",
    )


@claim(
    "I8", "With a 100 % acid step, or noise of 0.5, INMPC can oscillate.", Verdict.WITH_ASSUMPTIONS
)
def _oscillation(study: Loops) -> Finding:
    def undamped(case: Loops) -> int:
        run = case.simulate(case.controller("INMPC", move_weight=0.0))
        return count_swings(run.batch(-1).error())

    computed: dict[str, str | int] = {}
    possible = []
    for label, case in study.hard_cases.items():
        trials, crossings = case.trials("INMPC"), undamped(case)
        count = (trials.swings >= _SWINGS).sum()
        possible.append(count > 0 or crossings >= _SWINGS)
        computed[f"{label}, oscillating seeds"] = _of(count, study)
        computed[f"{label}, last batch's error"] = trials.spread()
        computed[f"{label}, crossings of seed 0 with no move weight"] = crossings
    nominal = study.trials("INMPC")
    restless = (nominal.swings >= _SWINGS).sum()
    return Finding(
        published="behaves worse, and could become oscillatory",
        computed=computed,
        tolerance="A run oscillates if its last batch crosses the reference four times, going "
        "more than 0.1 pH (twice the accuracy) beyond it. The paper says 'could', so in each hard "
        "case some run must, with or without our move weight; and no seed of the nominal case.",
        holds=all(possible) and restless == 0,
        assumptions=f"{_TUNING}; that the noise level is a variance",
        note=f"The nominal case ends at {nominal.median[-1]:.3f} pH RMS, and oscillates under "
        f"{_of(restless, study)} seeds; with no move weight, its seed 0 crosses "
        f"{undamped(study)} times. The move weight is our addition to the paper's recipe.",
    )


@claim("I9", "The median and EWMA filters help in those two cases (Fig. 7).", Verdict.DIFFERS)
def _filters(study: Loops) -> Finding:
    computed, better = {}, []
    for label, case in study.hard_cases.items():
        plain, filtered = case.trials("INMPC"), case.trials("filtered INMPC")
        computed[f"{label}, unfiltered"] = plain.spread()
        computed[f"{label}, filtered"] = filtered.spread()
        better.append(filtered.median[-1] < plain.median[-1])
    s, case = study.scenario, study.hard_cases["large step"]
    alone = case.simulate(case.controller("INMPC", filters=case.filters[:1])).batch(-1).rms()
    return Finding(
        published="the filters let INMPC cope with larger disturbances",
        computed=computed,
        tolerance="In both hard cases the filters lower the median RMS error of the last batch.",
        holds=all(better),
        assumptions=f"{_TUNING}; that both filters act on the last batch's states, input and pH",
        note="Filters can remove noise, but a step that returns in every batch is not noise. In "
        "the last batch the EWMA still gives the open-loop first batch a share of "
        f"{100 * (1 - s.ewma_weight) ** (s.batches - 2):.0f} %. With the large step and the "
        f"median alone, seed 0 ends at {alone:.3f}.",
    )


@claim("I10", "A linearising technique could make BMPC usable.", Verdict.WITH_ASSUMPTIONS)
def _transformed(study: Loops) -> Finding:
    trials = study.trials("transformed BMPC")
    plain = "Plain BMPC fails this test."
    if _converges(study.trials("BMPC")):
        plain = "Plain BMPC passes this test too, so it does not show that the technique is needed."
    return Finding(
        published="suggested, not tried",
        computed=_arrival(study, trials),
        tolerance=_CONVERGES,
        holds=_converges(trials),
        assumptions=f"{_PLANT}, BMPC's tuning, and the charge balance as the transformation",
        note=plain,
    )


CHECKS = (
    _titration,
    _dynamics,
    _output,
    _observability,
    _ilc,
    _bmpc,
    _inmpc,
    _oscillation,
    _filters,
    _transformed,
)
