"""Claims H1 to H11."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._checks import Array
from ...simulation import Run
from .._claims import Finding, Verdict, claim
from ._loops import Loops
from ._scenario import PRINTED_PH, PRINTED_STATE, SETTLED_SAMPLE

# What the eye can tell in a figure: two curves on an axis of one pH unit, and two sizes.
_VISIBLE_PH = 0.02
_VISIBLE_SHARE = 0.05
_GOOD_TRACKING = 0.05  # pH; a tenth of the paper's steps in set-point


def _probe(noise: float) -> str:
    return f"white noise with a standard deviation of {noise:g} pH" if noise else "no noise"


def _assumed(study: Loops, *, cut_off: bool = False) -> str:
    s = study.scenario
    return (
        f"{_probe(s.noise)}; Wb4 = {s.initial_Wb:g} mol/L in place of Table 2's; the model's "
        "order, λ, ρ, P(0), the bounds, the set-points and the times of the steps"
    ) + (f"; a cut-off of {s.saturation:g} ml/s for ANMPC" if cut_off else "")


def _model_gap(run: Run) -> Array:
    return run["pH"] - run["model"]


def _end(values: Array, parts: int) -> Array:
    """The last of so many equal parts."""
    return values[-len(values) // parts :]


def _clearly_lower(first: float, second: float) -> bool:
    return first < (1 - _VISIBLE_SHARE) * second


def _stages(study: Loops, values: Array) -> list[Array]:
    """A signal of simulation 2, cut wherever the controller learns of the next set-point."""
    s = study.scenario
    lead = min(s.horizon, s.hold - 1) if s.preview == "yes" else 0
    return np.split(values, s.hold * np.arange(1, len(s.set_points)) - lead)


def _peaks(study: Loops, run: Run) -> dict[str, float]:
    """The largest base flow at each rise of the set-point."""
    levels, stages = study.scenario.set_points, _stages(study, run["q3"])
    peaks: dict[str, float] = {}
    for before, after, flows in zip(levels, levels[1:], stages[1:], strict=False):
        if after > before:
            rise = f"{before:g} to {after:g} (ml/s)"
            peaks[f"again {rise}" if rise in peaks else rise] = flows.max()
    return peaks


def _vanishes(study: Loops, error: Array, note: str) -> Finding:
    last = np.abs(_end(error, 10)).max()
    return Finding(
        published="tends to zero",
        computed={"largest (pH)": np.abs(error).max(), "in the last tenth (pH)": round(last, 6)},
        tolerance=f"The error stays within {_VISIBLE_PH} pH over the last tenth of the run.",
        holds=last <= _VISIBLE_PH,
        assumptions=_assumed(study),
        note=note,
    )


@claim(
    "H1",
    "The static curve from base flow to pH is nonlinear (Fig. 4).",
    Verdict.REPRODUCED,
    surveyed=False,
)
def static_curve(study: Loops) -> Finding:
    plant = replace(study.plant(), outflow=0.0)
    curve = plant.titration_curve()
    flows = np.linspace(0, 2 * curve.amount, 2001)
    slope = np.gradient(curve(flows), flows)
    nominal, state = np.array([*plant.parameters.values()]), study.initial_state()
    forever = 1e6 * plant.area * state[2] / curve.amount  # A filling tank settles only as 1/t.
    at_rest = np.array([plant.advance(state, np.array([q]), nominal, forever) for q in flows[::50]])
    gap = np.abs(plant.buffer.pH(at_rest[:, 0], at_rest[:, 1]) - curve(flows[::50])).max()
    return Finding(
        published="a nonlinear characteristic, from eqs. 5 to 7",
        computed={
            "least slope (pH per ml/s)": slope.min(),
            "greatest slope (pH per ml/s)": slope.max(),
            "distance from the settled plant (pH)": round(gap, 6),
        },
        tolerance=f"The plant settles within {_VISIBLE_PH} pH of a rising curve whose slope "
        "varies at least tenfold.",
        holds=0 < 10 * slope.min() <= slope.max() and gap <= _VISIBLE_PH,
        note=f"It runs from pH {curve.reach[0]:.2f} and never passes {curve.reach[1]:.2f}.",
    )


@claim(
    "H2",
    "The initial state of Table 2 has pH 7.00.",
    Verdict.DIFFERS,
    cause="Wb4 is misprinted in Table 2",
    surveyed=False,
)
def initial_ph(study: Loops) -> Finding:
    from scipy.optimize import brentq

    buffer, (Wa, Wb) = study.plant().buffer, PRINTED_STATE

    def charge_to_carry(pH: float) -> float:
        """By eq. 4, what Wb4 times the buffer's mean charge must equal."""
        return buffer.Wa(pH, 0.0) - Wa

    # `Buffer.pH` refuses a negative concentration, so the printed one goes into eq. 4 directly.
    printed = brentq(lambda pH: Wb * buffer.charge(pH) - charge_to_carry(pH), 0, 14)
    mended = buffer.pH(Wa, abs(Wb))
    needed = charge_to_carry(PRINTED_PH) / buffer.charge(PRINTED_PH)
    return Finding(
        published=PRINTED_PH,
        computed={"as printed": printed, "with the sign of Wb4 mended": mended},
        tolerance=f"Eq. 4 gives a pH that rounds to {PRINTED_PH:.2f}, with either sign of Wb4.",
        holds=PRINTED_PH in (round(printed, 2), round(mended, 2)),
        note="The printed Wb4 is a negative concentration, and the same number as Wa4. "
        f"pH {PRINTED_PH:.2f} needs Wb4 = {needed:.2e} mol/L.",
    )


@claim(
    "H3",
    "After the acid step, plant and model are at the set-point from sample 500 on (Figs. 5, 6).",
    Verdict.WITH_ASSUMPTIONS,
    calibrated=True,
)
def settled(study: Loops) -> Finding:
    run = study.disturbance
    errors = {"plant": run.error(), "model": run["reference"] - run["model"]}
    worst = {name: np.abs(error[SETTLED_SAMPLE:]).max() for name, error in errors.items()}
    arrivals = []
    for name, error in errors.items():
        first = np.flatnonzero(np.abs(error) > _VISIBLE_PH).max(initial=-1) + 1
        when = f"settles at sample {first}" if first < len(run) else "does not settle in the run"
        arrivals.append(f"the {name} {when}")
    return Finding(
        published=f"both converged after {SETTLED_SAMPLE} samples",
        computed={f"{name}'s largest error (pH)": value for name, value in worst.items()},
        tolerance=f"From sample {SETTLED_SAMPLE} on, both lie within {_VISIBLE_PH} pH of the "
        "set-point, which is about as close as a figure can show.",
        holds=max(worst.values()) <= _VISIBLE_PH,
        assumptions=_assumed(study),
        note=f"Here {' and '.join(arrivals)}. The model of eq. 8 runs on its own past, and sheds "
        "an error only as fast as the slow tank that it has learnt.",
    )


@claim(
    "H4",
    "The base flow settles at about 15 ml/s (Fig. 7).",
    Verdict.WITH_ASSUMPTIONS,
    calibrated=True,
)
def final_flow(study: Loops) -> Finding:
    s, published = study.scenario, 15
    flows = _end(study.disturbance["q3"], 10)
    final, swing = flows.mean(), np.abs(flows - flows.mean()).max()
    curve = replace(study.plant(), acid_flow=s.acid_flow_after).titration_curve()
    low, high = curve([published - 0.5, published + 0.5])
    return Finding(
        published=published,
        computed=final,
        tolerance="Over the last tenth of the run the flow stays within 1 ml/s of its mean, "
        f"which rounds to {published} ml/s.",
        holds=swing <= 1 and round(final) == published,
        assumptions=f"{_probe(s.noise)}, and a set-point of pH {s.set_point:g}",
        note="The balances fix the flow at rest, whatever the tuning. It rounds to "
        f"{published} ml/s for any set-point from pH {low:.2f} to {high:.2f}. Here the flow "
        f"ends within {swing:.2f} ml/s of its mean.",
    )


@claim("H5", "The tracking error goes to zero (Fig. 8).", Verdict.WITH_ASSUMPTIONS, calibrated=True)
def tracking_error(study: Loops) -> Finding:
    note = "The controller is never told of the acid step; only feedback can remove the error."
    return _vanishes(study, study.disturbance.error(), note)


@claim(
    "H6",
    "The error between plant and model goes to zero (Fig. 9).",
    Verdict.WITH_ASSUMPTIONS,
    calibrated=True,
)
def model_error(study: Loops) -> Finding:
    note = "A match at one steady state fixes the model's gain, and says nothing of its dynamics."
    return _vanishes(study, _model_gap(study.disturbance), note)


@claim(
    "H7",
    "ANCMPC tracks the set-point better than ANMPC (Fig. 10).",
    Verdict.WITH_ASSUMPTIONS,
    calibrated=True,
)
def tracks_better(study: Loops) -> Finding:
    bounded, free = study.constrained, study.unconstrained
    return Finding(
        published="ANCMPC is better",
        computed={
            "IAE (pH·s)": f"ANCMPC {bounded.iae():.0f}, ANMPC {free.iae():.0f}",
            "ISE (pH²·s)": f"ANCMPC {bounded.ise():.0f}, ANMPC {free.ise():.0f}",
        },
        tolerance=f"ANCMPC's IAE and ISE are both at least {_VISIBLE_SHARE:.0%} below ANMPC's.",
        holds=_clearly_lower(bounded.iae(), free.iae())
        and _clearly_lower(bounded.ise(), free.ise()),
        assumptions=_assumed(study, cut_off=True),
        note="The paper names no measure. Both controllers have the same λ. ANMPC takes the pH "
        f"as high as {free['pH'].max():.1f}; a lower cut-off, a fuller tank or a tighter rate "
        "bound on ANCMPC would favour it.",
    )


@claim(
    "H8",
    "ANMPC's base flow peaks above 400 ml/s at both rises of the set-point (Fig. 11).",
    Verdict.WITH_ASSUMPTIONS,
    calibrated=True,
)
def explodes(study: Loops) -> Finding:
    run, published = study.unconstrained, 400
    peaks, curve = _peaks(study, run), study.plant().titration_curve()
    cut = (run["q3"] > 0.999 * study.scenario.saturation).sum()
    return Finding(
        published=f"over {published} ml/s",
        computed=peaks or "the set-point never rises",
        tolerance=f"The flow passes {published} ml/s at each rise.",
        holds=min(peaks.values()) > published if peaks else None,
        assumptions=_assumed(study, cut_off=True),
        note=f"{published} ml/s is v = {curve(published):.2f}, and the curve ends at "
        f"{curve.reach[1]:.2f}, where its inverse is infinite. ANMPC's flow is at our own "
        f"cut-off in {cut} samples. So the check shows how such peaks arise, and is no evidence "
        "for their height.",
    )


@claim(
    "H9",
    "ANCMPC's peaks of base flow are smaller (Fig. 12).",
    Verdict.WITH_ASSUMPTIONS,
    calibrated=True,
)
def smaller_peaks(study: Loops) -> Finding:
    bounded, free = _peaks(study, study.constrained), _peaks(study, study.unconstrained)
    both = {rise: f"ANCMPC {bounded[rise]:.4g}, ANMPC {free[rise]:.4g}" for rise in free}
    return Finding(
        published="smaller than ANMPC's",
        computed=both or "the set-point never rises",
        tolerance=f"At each rise, ANCMPC's peak is at least {_VISIBLE_SHARE:.0%} below ANMPC's.",
        holds=all(_clearly_lower(bounded[rise], free[rise]) for rise in free) if free else None,
        assumptions=_assumed(study, cut_off=True),
        note=f"ANCMPC may not pass our bound of {study.scenario.base_flow_bound:g} ml/s, so this "
        "mainly shows that the bound is kept.",
    )


@claim(
    "H10",
    "The model matches the plant better under ANCMPC than under ANMPC (Fig. 13).",
    Verdict.WITH_ASSUMPTIONS,
)
def matches_better(study: Loops) -> Finding:
    bounded, free = (
        np.sqrt(np.mean(_model_gap(run) ** 2)) for run in (study.constrained, study.unconstrained)
    )
    return Finding(
        published="ANCMPC is better",
        computed={"ANCMPC (pH RMS)": bounded, "ANMPC (pH RMS)": free},
        tolerance="The root mean square of plant minus model is at least "
        f"{_VISIBLE_SHARE:.0%} lower under ANCMPC.",
        holds=_clearly_lower(bounded, free),
        assumptions=_assumed(study, cut_off=True),
        note="The Hammerstein form is exact only for small deviations from rest.",
    )


@claim(
    "H11",
    "ANCMPC tracks well under noise too (end of section 4).",
    Verdict.WITH_ASSUMPTIONS,
    calibrated=True,
)
def tracks_under_noise(study: Loops) -> Finding:
    noisy = type(study)(**vars(study.scenario) | {"noise": study.scenario.trial_noise})
    errors = [noisy.disturbance.error(), *_stages(noisy, noisy.constrained.error())]
    first, *second = (np.abs(_end(error, 4)).mean() for error in errors)
    flows = _end(noisy.disturbance["q3"], 4)
    return Finding(
        published="good tracking",
        computed={
            "mean error, simulation 1 (pH)": first,
            "at the worst set-point of simulation 2 (pH)": max(second),
        },
        tolerance=f"With a noisy probe, the true pH is on average within {_GOOD_TRACKING} of each "
        "set-point over the last quarter of the time for which it is held.",
        holds=max(first, *second) <= _GOOD_TRACKING,
        assumptions=_assumed(noisy),
        note="The paper gives no size for the noise and no measure of good tracking. Our limit "
        "is a tenth of its steps in set-point. Only the pH is judged: in the last quarter of "
        f"simulation 1 the base flow ranges from {flows.min():.1f} to {flows.max():.1f} ml/s.",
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
    tracks_under_noise,
)
