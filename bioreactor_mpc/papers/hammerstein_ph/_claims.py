"""Claims H1 to H10."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._checks import Array
from ...simulation import Run
from .._claims import Finding, Verdict, claim
from ._scenario import PRINTED_PH, PRINTED_STATE, SETTLED_SAMPLE

if TYPE_CHECKING:
    from ._study import HammersteinPH

# The one pH that the paper prints to full precision is Table 2's 7.00.
_PH_TOLERANCE = 0.005
_PRECISION = f"{_PH_TOLERANCE} pH, half the last digit of Table 2's {PRINTED_PH:.2f}"
_TAIL = 500  # the last samples of simulation 1, which stand in for "as time goes to infinity"
_TUNING = "a first-order model, λ, ρ, P(0), the bounds, the times of the steps, and the noise"
_GUARD = f"{_TUNING}; also the flow at which ANMPC is cut off"


def _model_gap(run: Run) -> Array:
    return run["pH"] - run["model"]


def _peaks(study: HammersteinPH, run: Run) -> dict[str, float]:
    """The largest base flow after each of the two rises that the paper names."""
    levels, stages = study.scenario.set_points, run["q3"].reshape(-1, study.scenario.hold)
    return {f"{levels[i - 1]:g} to {levels[i]:g} (ml/s)": stages[i].max() for i in (2, 3)}


def _vanishes(error: Array, note: str) -> Finding:
    peak, tail = np.abs(error).max(), np.abs(error[-_TAIL:]).max()
    return Finding(
        published="tends to zero",
        computed={"largest (pH)": peak, f"largest in the last {_TAIL} samples (pH)": tail},
        tolerance=f"The last {_TAIL} of {len(error)} samples lie within {_PRECISION}.",
        holds=tail <= _PH_TOLERANCE,
        assumptions=_TUNING,
        note=note,
    )


@claim("H1", "The static curve from base flow to pH is nonlinear (Fig. 4).", Verdict.REPRODUCED)
def static_curve(study: HammersteinPH) -> Finding:
    plant = replace(study.plant(), outflow="overflow")
    curve = plant.titration_curve()
    flows = np.linspace(0, 2 * curve.amount, 2001)
    slope = np.gradient(curve(flows), flows)
    nominal, state = np.array([*plant.parameters.values()]), study.initial_state()
    forever = 100 * plant.area * state[2] / curve.amount
    at_rest = np.array([plant.advance(state, np.array([q]), nominal, forever) for q in flows[::50]])
    gap = np.abs(plant.buffer.pH(at_rest[:, 0], at_rest[:, 1]) - curve(flows[::50])).max()
    return Finding(
        published="a nonlinear characteristic, from eqs. 5 to 7",
        computed={
            "least slope (pH per ml/s)": slope.min(),
            "greatest slope (pH per ml/s)": slope.max(),
            "distance from the settled plant (pH)": round(gap, 9),
        },
        tolerance="The curve rises, its slope varies at least tenfold (our reading of "
        f"'nonlinear'), and eqs. 2 to 4 settle on it within {_PRECISION}.",
        holds=0 < 10 * slope.min() <= slope.max() and gap <= _PH_TOLERANCE,
        note=f"It runs from pH {curve.reach[0]:.2f} and never passes {curve.reach[1]:.2f}.",
    )


@claim("H2", "The initial state of Table 2 has pH 7.00.", Verdict.DIFFERS)
def initial_ph(study: HammersteinPH) -> Finding:
    from scipy.optimize import brentq

    buffer, (Wa, Wb) = study.plant().buffer, PRINTED_STATE
    # The package refuses a negative concentration, so the printed one goes into eq. 4 directly.
    printed = brentq(lambda pH: buffer._balance(10**pH, Wa, Wb)[0], 0, 14)
    mended = buffer.pH(Wa, -Wb)
    needed = -buffer._balance(10**PRINTED_PH, Wa, 0.0)[0] / buffer.charge(PRINTED_PH)
    return Finding(
        published=PRINTED_PH,
        computed={"as printed": printed, "with the sign of Wb4 mended": mended},
        tolerance=f"One of the two lies within {_PRECISION}.",
        holds=min(abs(printed - PRINTED_PH), abs(mended - PRINTED_PH)) <= _PH_TOLERANCE,
        note="The printed Wb4 is a negative concentration, and the same number as Wa4. "
        f"pH {PRINTED_PH:.2f} needs Wb4 = {needed:.3e} mol/L.",
    )


@claim(
    "H3",
    "After the acid step, plant and model are at the set-point from sample 500 on (Figs. 5, 6).",
    Verdict.DIFFERS,
)
def settled(study: HammersteinPH) -> Finding:
    run = study.disturbance
    errors = {"plant": run.error(), "model": run["reference"] - run["model"]}
    worst = {name: np.abs(error[SETTLED_SAMPLE:]).max() for name, error in errors.items()}
    arrivals = []
    for name, error in errors.items():
        first = np.flatnonzero(np.abs(error) > _PH_TOLERANCE).max(initial=-1) + 1
        when = f"settles at sample {first}" if first < len(run) else "does not settle in the run"
        arrivals.append(f"the {name} {when}")
    one_ahead = np.abs(run.error() + run["residual"])[SETTLED_SAMPLE:].max()
    return Finding(
        published=f"both converged after {SETTLED_SAMPLE} samples",
        computed={f"{name}'s largest error (pH)": value for name, value in worst.items()},
        tolerance=f"From sample {SETTLED_SAMPLE} on, both lie within {_PRECISION}.",
        holds=max(worst.values()) <= _PH_TOLERANCE,
        assumptions=_TUNING,
        note=f"Here {' and '.join(arrivals)}. The model of eq. 8 runs on its own past, and sheds "
        "an error only as fast as the slow tank that it has learnt. If Fig. 6 shows the one-step "
        f"prediction of eq. 13 instead, the model's error is {one_ahead:.1g} pH.",
    )


@claim("H4", "The base flow settles at about 15 ml/s (Fig. 7).", Verdict.DIFFERS)
def final_flow(study: HammersteinPH) -> Finding:
    s, published = study.scenario, 15
    final = study.disturbance["q3"][-_TAIL:].mean()
    curve = replace(study.plant(), acid_flow=s.acid_flow_after).titration_curve()
    needed = "no flow of base"
    if curve.reach[0] < s.set_point < curve.reach[1]:
        needed = f"{curve.inverse(s.set_point):.2f} ml/s"
    return Finding(
        published=published,
        computed=final,
        tolerance=f"Rounds to {published} ml/s, as the paper gives two digits.",
        holds=abs(final - published) <= 0.5,
        assumptions="the set-point",
        note=f"The gap is {abs(final / published - 1):.0%}, and no tuning changes it: by the "
        f"balances alone, pH {s.set_point:g} at q1 = {s.acid_flow_after:g} ml/s takes {needed}. "
        f"A flow of {published} ml/s would hold pH {curve(published):.2f}.",
    )


@claim("H5", "The tracking error goes to zero (Fig. 8).", Verdict.WITH_ASSUMPTIONS)
def tracking_error(study: HammersteinPH) -> Finding:
    note = "The controller is never told of the acid step; only feedback can remove the error."
    return _vanishes(study.disturbance.error(), note)


@claim("H6", "The error between plant and model goes to zero (Fig. 9).", Verdict.WITH_ASSUMPTIONS)
def model_error(study: HammersteinPH) -> Finding:
    note = "A match at one steady state fixes the model's gain, and says nothing of its dynamics."
    return _vanishes(_model_gap(study.disturbance), note)


@claim("H7", "ANCMPC tracks the set-point better than ANMPC (Fig. 10).", Verdict.WITH_ASSUMPTIONS)
def tracks_better(study: HammersteinPH) -> Finding:
    bounded, free = study.constrained, study.unconstrained
    return Finding(
        published="ANCMPC is better",
        computed={
            "IAE (pH·s)": f"ANCMPC {bounded.iae():.0f}, ANMPC {free.iae():.0f}",
            "ISE (pH²·s)": f"ANCMPC {bounded.ise():.0f}, ANMPC {free.ise():.0f}",
        },
        tolerance="The paper names no measure, so ANCMPC must be lower in both IAE and ISE.",
        holds=bounded.iae() < free.iae() and bounded.ise() < free.ise(),
        assumptions=_GUARD,
        note="Both controllers have the same λ, but each has its own limit on the base flow: "
        f"{study.scenario.base_flow_bound:g} ml/s for ANCMPC and {study.scenario.saturation:g} "
        "ml/s for ANMPC. The verdict depends on those limits.",
    )


@claim(
    "H8",
    "ANMPC's base flow peaks above 400 ml/s at both rises of the set-point (Fig. 11).",
    Verdict.WITH_ASSUMPTIONS,
)
def explodes(study: HammersteinPH) -> Finding:
    run, published = study.unconstrained, 400
    peaks, curve = _peaks(study, run), study.plant().titration_curve()
    cut = (run["q3"] > 0.999 * study.scenario.saturation).sum()
    return Finding(
        published=f"over {published} ml/s",
        computed=peaks,
        tolerance=f"Both peaks exceed {published} ml/s.",
        holds=min(peaks.values()) > published,
        assumptions=_GUARD,
        note=f"{published} ml/s is v = {curve(published):.2f}, and the curve ends at "
        f"{curve.reach[1]:.2f}, where its inverse is infinite. ANMPC's flow is at our own "
        f"cut-off in {cut} samples, and λ was chosen with this claim in mind. So the check shows "
        "how such peaks arise, and is no evidence for their height.",
    )


@claim("H9", "ANCMPC's peaks of base flow are smaller (Fig. 12).", Verdict.WITH_ASSUMPTIONS)
def smaller_peaks(study: HammersteinPH) -> Finding:
    bounded, free = _peaks(study, study.constrained), _peaks(study, study.unconstrained)
    return Finding(
        published="smaller than ANMPC's",
        computed={rise: f"ANCMPC {bounded[rise]:.4g}, ANMPC {free[rise]:.4g}" for rise in free},
        tolerance="Lower at both rises.",
        holds=all(bounded[rise] < free[rise] for rise in free),
        assumptions=_GUARD,
        note=f"ANCMPC may not pass {study.scenario.base_flow_bound:g} ml/s, so this mainly "
        "shows that the bound is kept.",
    )


@claim(
    "H10",
    "The model matches the plant better under ANCMPC than under ANMPC (Fig. 13).",
    Verdict.WITH_ASSUMPTIONS,
)
def matches_better(study: HammersteinPH) -> Finding:
    bounded, free = (
        np.sqrt(np.mean(_model_gap(run) ** 2)) for run in (study.constrained, study.unconstrained)
    )
    return Finding(
        published="ANCMPC is better",
        computed={"ANCMPC (pH RMS)": bounded, "ANMPC (pH RMS)": free},
        tolerance="The root mean square of plant minus model is lower.",
        holds=bounded < free,
        assumptions=_GUARD,
        note="The Hammerstein form is exact only for small deviations from rest.",
    )


CHECKS = (
    static_curve,
    initial_ph,
    settled,
    final_flow,
    tracking_error,
    model_error,
    tracks_better,
    explodes,
    smaller_peaks,
    matches_better,
)
