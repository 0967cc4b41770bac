"""Claims I1 to I12."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._claims import Finding, Verdict, claim
from . import _jacobians
from ._loops import Loops
from ._plant import Linearisation
from ._trials import ACCURACY, Trials

_PLANT = "the feeds, the flows and the reference"
_TUNING = f"{_PLANT}, the control law (with C at the measured pH) and its tuning"
_ROUNDING = 1e-8  # two exact formulae agree at least this well
_SWINGS = 4  # two full cycles
_CLOSE = 2 * ACCURACY  # as close to the reference as a figure with the paper's noise can show


def _of(count: Any, study: Loops) -> str:
    return f"{int(count)} of {study.scenario.seeds}"


def _most(count: Any, study: Loops) -> bool:
    return bool(count > study.scenario.seeds / 2)


def _batch(numbers: Any) -> str:
    """The median of batch numbers, of which an infinite one means never."""
    middle = np.median(numbers)
    return f"{middle:g}" if np.isfinite(middle) else "none"


def _convergence(trials: Trials) -> dict[str, str]:
    return {
        "first batch within 0.05 pH RMS": _batch(trials.arrival),
        "last batch's error, median and range": trials.spread(),
    }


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
        tolerance="The steepest slope is at least ten times the flattest.",
        holds=slopes.max() >= 10 * slopes.min(),
        assumptions="the feeds, the flows and the pK values",
    )


@claim(
    "I2",
    "Eqs. 10–14 are the Jacobians A and B of the sampled model.",
    Verdict.DIFFERS,
    cause="misprinted Jacobian",
    surveyed=False,
)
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
        tolerance="Just after a step in the base flow, the printed formulae agree with automatic "
        "derivatives up to rounding.",
        holds=same_A and same_B,
        note="Eq. 11 should sum the flows alone, without the factors Wa. Eq. 13 should sum q·Wb, "
        "not q·Wa. Eqs. 12 and 13 have the outflow where the derivative has the total inflow. "
        "Those two flows are equal only at a constant level. Our controller uses the exact "
        "derivatives.",
    )


@claim("I3", "Eqs. 19–21 are the Jacobian C of the pH.", Verdict.REPRODUCED, surveyed=False)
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


@claim("I4", "The linearised model is unobservable.", Verdict.REPRODUCED, surveyed=False)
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
        note="Both invariants decay at the same rate. So a change in them that leaves the pH "
        "alone is never seen, whatever the plant's values. This is true of each linearisation by "
        "itself. A batch that passes through several pH values does tell the two apart.",
    )


@claim(
    "I5",
    "ILC with K = 0.0006 turns unstable after 5 batches (Fig. 4).",
    Verdict.WITH_ASSUMPTIONS,
    calibrated=True,
)
def _ilc(study: Loops) -> Finding:
    trials = study.trials("ILC")
    longer = study.variant(batches=3 * study.scenario.batches, seeds=1).trials("ILC")
    fate = "recovers" if longer.median[-1] < trials.median.min() else "stays poor"
    return Finding(
        published="unstable after 5 iterations",
        computed={
            "batch from which it overshoots": _batch(trials.onset),
            "batch with the least error": trials.median.argmin() + 1,
            "last batch's overshoot (pH)": round(np.median(trials.overshoots[:, -1]), 2),
        },
        tolerance="Under most seeds, the pH overshoots by more than 0.5 in every batch from the "
        "5th, 6th or 7th on, but not in the batch before.",
        holds=_most(np.isin(trials.onset, (5, 6, 7)).sum(), study),
        assumptions=f"{_PLANT}, the unit of K, a delay d = {study.scenario.ilc_delay}, and a run "
        f"of {study.scenario.batches} batches",
        note="We take 'unstable' to mean what a figure of a few batches would show. In a longer "
        f"run the loop {fate}. Batch {len(longer.median)} has an error of "
        f"{longer.median[-1]:.2f} pH RMS and an overshoot of {longer.overshoots[0, -1]:.2f} pH.",
    )


@claim(
    "I6",
    "BMPC on a linear model gives unstable trajectories (Fig. 5).",
    Verdict.WITH_ASSUMPTIONS,
    calibrated=True,
)
def _bmpc(study: Loops) -> Finding:
    trials, tuning = study.trials("BMPC"), study.tuning("BMPC")
    cures = "does not cure" if _most(tuning.trials.unstable, study) else "cures"
    return Finding(
        published="unstable trajectories",
        computed={
            "unstable seeds": _of(trials.unstable, study),
            "last batch's overshoot (pH)": round(np.median(trials.overshoots[:, -1]), 2),
            "last batch's error": trials.spread(),
        },
        tolerance="Under most seeds, each of the last three batches overshoots by over 0.5 pH.",
        holds=_most(trials.unstable, study),
        assumptions=f"{_PLANT}, and BMPC's tuning",
        note=f"The tuning search of I11 {cures} the instability. It picks a change weight of "
        f"{tuning.settings['change_weight']:g}. Then {_of(tuning.trials.unstable, study)} seeds "
        f"are unstable, and the last batch's error is {tuning.trials.median[-1]:.3f} pH RMS.",
    )


@claim(
    "I7",
    "INMPC reaches the set-point in a few batches (Fig. 6).",
    Verdict.WITH_ASSUMPTIONS,
    calibrated=True,
)
def _inmpc(study: Loops) -> Finding:
    trials = study.trials("INMPC")
    worst = trials.errors[:, min(5, study.scenario.batches - 1) :].max(axis=1)
    close = (worst <= _CLOSE).sum()
    return Finding(
        published="at the set-point in a few batches",
        computed={"seeds that pass": _of(close, study)} | _convergence(trials),
        tolerance="Under most seeds, every batch after the fifth is within 0.1 pH RMS of the "
        "reference.",
        holds=_most(close, study),
        assumptions=_TUNING,
        note="The limit of 0.1 pH is the size of the paper's noise, so its figure could show "
        "nothing finer. If we ask for the paper's accuracy of 0.05 pH instead, "
        f"{_of((worst <= ACCURACY).sum(), study)} seeds pass. The open-loop first batch has an "
        f"error of {trials.median[0]:.2f} pH RMS.",
    )


@claim(
    "I8",
    "With a 100 % acid step, INMPC can oscillate.",
    Verdict.WITH_ASSUMPTIONS,
    calibrated=True,
)
def _oscillation(study: Loops) -> Finding:
    nominal = study.trials("INMPC")
    hard = {label: case.trials("INMPC") for label, case in study.hard_cases.items()}
    computed = {
        label: f"{np.median(trials.swings):g} swings, {trials.late:.3f} pH RMS"
        for label, trials in ({"nominal": nominal} | hard).items()
    }
    usual, swings = np.median(nominal.swings), np.median(hard["large step"].swings)
    return Finding(
        published="could become oscillatory",
        computed=computed,
        tolerance="With the large step, the last batch swings across the reference at least four "
        "times, and more often than with the usual step.",
        holds=swings >= max(_SWINGS, usual + 1),
        assumptions=_TUNING,
        note="The paper says the same of a noise level of 0.5. This verdict does not cover that "
        "case. On the book's plant such noise makes the error grow, but we found no oscillation "
        "that it causes. We read the 0.5 both as a variance and as a standard deviation. We tried "
        "each reading with the survey's six tunings. No run swung more often than it did under "
        "the usual noise. Another plant can behave otherwise, as the survey's draw 51 does. "
        "A swing counts if it passes the reference by more than the noise's standard deviation, "
        "and by 0.1 pH at least. The errors are those of the last three batches. All numbers are "
        "medians over the seeds.",
    )


@claim(
    "I9",
    "Together, the median and EWMA filters help against a large step or heavy noise (Fig. 7).",
    Verdict.WITH_ASSUMPTIONS,
    calibrated=True,
)
def _filters(study: Loops) -> Finding:
    computed, better, swings = {}, [], []
    for label, case in study.hard_cases.items():
        plain, filtered = case.trials("INMPC"), case.trials("filtered INMPC")
        computed[label] = f"from {plain.late:.3f} to {filtered.late:.3f} pH RMS"
        better.append(filtered.late < 0.9 * plain.late)
        before, after = np.median(plain.swings), np.median(filtered.swings)
        swings.append(f"With the {label}, their number goes from {before:g} to {after:g}.")
    return Finding(
        published="the filters let INMPC cope with larger disturbances",
        computed=computed,
        tolerance="In both hard cases, the filters lower the error of the last three batches by "
        "more than a tenth.",
        holds=all(better),
        assumptions=f"{_TUNING}. Both filters act on the last batch's states, input and pH. The "
        f"EWMA starts with batch {study.scenario.ewma_start}",
        note="The paper tries the filters as a pair, and so does this test. It does not show that "
        f"each helps by itself. We also count the swings, as for I8. {' '.join(swings)}",
    )


@claim("I10", "A linearising technique could make BMPC usable.", Verdict.WITH_ASSUMPTIONS)
def _transformed(study: Loops) -> Finding:
    trials = study.trials("transformed BMPC")
    return Finding(
        published="suggested, not tried",
        computed=_convergence(trials),
        tolerance="With the transformation, the last three batches are on average within the "
        "paper's accuracy of 0.05 pH RMS.",
        holds=trials.late <= ACCURACY,
        assumptions=f"{_PLANT}, BMPC's tuning, and the charge balance as the transformation",
        note=f"The last three batches have an error of {trials.late:.3f} pH RMS. Without the "
        f"transformation it is {study.trials('BMPC').late:.3f}.",
    )


@claim(
    "I11",
    "INMPC needs fewer batches than ILC and BMPC, and beats MPC that does not learn.",
    Verdict.WITH_ASSUMPTIONS,
    calibrated=True,  # the acid flow that unsettles BMPC for I6 also slows it here
)
def _comparison(study: Loops) -> Finding:
    tuned = {name: study.tuning(name).trials for name in ("INMPC", "BMPC", "ILC", "MPC")}
    inmpc, bmpc, ilc, mpc = tuned.values()
    sooner = np.median(inmpc.arrival) < min(np.median(bmpc.arrival), np.median(ilc.arrival))
    return Finding(
        published="converges in fewer iterations, and improves on conventional MPC",
        computed={
            f"{name} arrives in batch": _batch(tuned[name].arrival)
            for name in ("INMPC", "BMPC", "ILC")
        }
        | {"INMPC's error": round(inmpc.late, 3), "MPC's error": round(mpc.late, 3)},
        tolerance="INMPC reaches the reference in fewer batches than ILC and BMPC, and ends with "
        "less error than MPC.",
        holds=sooner and inmpc.late < mpc.late,
        assumptions=f"{_PLANT}, the control laws, and the search",
        note="All four get the same tuning search first. A batch reaches the reference if it is "
        "within 0.05 pH RMS. The errors are those of the last three batches. All numbers are "
        "medians over the seeds. The paper shows no run of MPC without learning. Ours has INMPC's "
        "law and the exact model. It lacks only the memory of the acid step.",
    )


@claim(
    "I12",
    "INMPC also answers a new disturbance within the batch in which it comes.",
    Verdict.WITH_ASSUMPTIONS,
)
def _new_disturbance(study: Loops) -> Finding:
    s, runs = study.scenario, study.one_off_step("INMPC")
    # Without a step in the batch there is nothing to answer.
    felt = s.acid_step != 0 and s.step_time < s.duration - s.sample_time
    answered, unanswered = (
        runs[name].between(s.step_time if felt else 0).rms() for name in ("during", "unanswered")
    )
    return Finding(
        published="responds to new disturbances during the run",
        computed={
            "error after the step (pH RMS)": round(answered, 3),
            "with no feedback": round(unanswered, 3),
        },
        tolerance="After an acid step that it has never met, INMPC has less than half the error "
        "that it would have without feedback.",
        holds=answered < unanswered / 2 if felt else None,
        assumptions=_TUNING,
        note="The paper does not show this experiment. INMPC learns without the step, which then "
        "comes in the last batch. For the run without feedback, we replay the input of the batch "
        "before. The claim is judged under the first seed.",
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
    _comparison,
    _new_disturbance,
)
