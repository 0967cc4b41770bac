"""Claims C1 and C3 to C10, on the paper's linear plant."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._checks import Array
from ...simulation import Run
from .._claims import Finding, Verdict, claim
from ._figures import step_responses
from ._loops import Loops, printed_poles
from ._nonlinear_claims import fourth_order_fits, robust_wins
from ._scenario import ENTRIES, MODELS, PRINTED_WEIGHTS, SCORES

_BAND = 0.02  # of a step: the usual meaning of "settled", and about a line's width in a figure
_WIDE_BAND = 0.05  # the input is too slow to enter the narrow one before the step ends
_MATCH = 0.02  # of an entry of Tab. 2; Tab. 1 gives b0 to one digit, and b2 and b3 to two


def _assumptions(study: Loops, *names: str) -> str:
    """What the named controllers' runs rest on, overridden printed values first."""
    s, chosen = study.scenario, []
    swapped = any(getattr(s, key) != value for key, value in PRINTED_WEIGHTS.items())
    if swapped and names != ("RMPC",):
        chosen.append(f"Q = {s.output_weight:g} and R = {s.move_weight:g} in place of eq. 43's")
    if s.feedthrough != 1:
        b4 = s.feedthrough * MODELS["nominal"][0][0]
        chosen.append(f"b4 = {b4 + 0:g} in place of Tab. 1's")
    chosen.append(
        f"steps of +{s.first_step:g} and −{s.first_step * s.second_step:g} mg/L from a reflux "
        f"ratio of {s.operating_input:g}"
    )
    if "RMPC" in names:
        count = {"ends": "two", "crossed": "four", "all": "all"}[s.vertices]
        chosen.append(
            f"for RMPC, {count} vertices in the {s.realisation} form, {s.form.title()}'s LMIs and "
            f"{s.initial_error_sum:g} mg/L added to eq. 13's summed error"
        )
    return "; ".join(chosen)


def _offset(study: Loops, run: Run) -> float:
    """The larger of the errors left at the end of the two steps, as a share of its step."""
    s = study.scenario
    left = run.error().reshape(2, -1)[:, -1]
    return float(np.abs(left / [s.first_step, s.first_step * s.second_step]).max())


def _as_printed(study: Loops, name: str) -> str:
    """What eq. 43's weights do to IAE²/ISE, in which the size of the step cancels."""
    printed = study.scores(study.run(name, printed=True))
    ours, theirs = (iae**2 / ise for iae, _, ise, _ in (printed, study.published_scores(name)))
    if abs(ours / theirs - 1) <= 3 * _MATCH:
        return "The weights printed in eq. 43 could give Tab. 2 too."
    return (
        f"The weights printed in eq. 43 cannot give Tab. 2 with a step of any size: they make the "
        f"first IAE²/ISE {ours:.0f}, and the table's is {theirs:.2f}."
    )


def _table_row(study: Loops, name: str, note: str) -> Finding:
    published, ours = study.published_scores(name), study.scores(study.run(name))
    gap = np.abs(ours / published - 1).max()
    return Finding(
        published=dict(zip(ENTRIES, published, strict=True)),
        computed=dict(zip(ENTRIES, ours, strict=True)),
        tolerance=f"Each of the four entries is within {_MATCH:.0%} of the table's.",
        holds=gap <= _MATCH,
        assumptions=_assumptions(study, name),
        note=f"The largest gap is {gap:.1%}. {note}",
    )


@claim(
    "C1",
    "Tab. 1's three models have step responses that settle (Fig. 2).",
    Verdict.REPRODUCED,
    surveyed=False,
)
def open_loop(study: Loops) -> Finding:
    responses = step_responses(np.linspace(0, 300, 601))
    gains = {
        name: numerator[-1] / denominator[-1] for name, (numerator, denominator) in MODELS.items()
    }
    return Finding(
        published={f"{name} b0/a0": gain for name, gain in gains.items()},
        computed={f"{name} at 300 h": y[-1] for name, y in responses.items()},
        tolerance=f"From 150 h on, each response stays within {_BAND:.0%} of its gain.",
        holds=all(
            np.abs(y[300:] / gains[name] - 1).max() <= _BAND for name, y in responses.items()
        ),
        note="This is an easy test, but the text says no more of the figure. It uses Tab. 1 as "
        "printed, with b4 at −0.056, −0.054 and −0.052.",
    )


@claim(
    "C3", "The observer gain of eq. 46 is stabilising.", Verdict.WITH_ASSUMPTIONS, calibrated=True
)
def observer_gain(study: Loops) -> Finding:
    s = study.scenario
    model = study.family.sampled(s.sample_time)
    poles = printed_poles(model)
    computed: dict[str, Any] = {"largest pole": np.abs(poles).max()}
    holds, note = computed["largest pole"] < 1, "An unstable observer is not run."
    if holds:
        # On the nominal plant an observer has nothing to correct, so only others test it.
        mpc, misses, offsets = study.controller("MPC", observer_poles=poles), [], []
        for plant in study.family.minimal, study.family.maximal:
            run = study.simulate(mpc, plant, samples=s.samples)
            states = [run[f"x{n}_hat"][-1] for n in (1, 2, 3, 4)]
            estimate = model.output(0, states, run["u"][-2]).item() + run["p1_hat"][-1]
            misses.append(abs(estimate - run["y"][-1]) / s.first_step)
            offsets.append(abs(run.error()[-1].item()) / s.first_step)
        computed["error left in the estimate (% of the step)"] = 100 * max(misses)
        holds = max(misses) <= _BAND
        note = (
            "We run it under MPC on the minimal and the maximal plant, where it has something to "
            f"correct, and judge the worse. MPC's own error ends within {max(offsets):.2%} of the "
            "step on both."
        )
    return Finding(
        published="designed by pole placement",
        computed=computed,
        tolerance="The observer is stable, and its estimate of y ends at the true y, give or take "
        f"{_BAND:.0%} of the step.",
        holds=holds,
        assumptions=f"the states of the {s.realisation} form; {_assumptions(study, 'MPC')}",
        note=f"{note} A gain means nothing without its states. The paper does not name them, and "
        "the book's form and its scaling were chosen to fit this gain.",
    )


@claim(
    "C4",
    "All three controllers remove the offset (Figs. 4, 5).",
    Verdict.WITH_ASSUMPTIONS,
    calibrated=True,
)
def offset(study: Loops) -> Finding:
    left = {name: _offset(study, study.run(name)) for name in SCORES}
    s = study.scenario
    slow = study.run("MPC", printed=True).error()[s.samples - 1]
    return Finding(
        published="no offset",
        computed={f"{name}, error left (% of the step)": 100 * v for name, v in left.items()},
        tolerance=f"At the end of each step, each error is within {_BAND:.0%} of the step.",
        holds=max(left.values()) <= _BAND,
        assumptions=_assumptions(study, *SCORES),
        note=f"With the weights printed in eq. 43, MPC still has {slow / s.first_step:.0%} of the "
        "first step to go at its end. The book's weights and vertices were chosen with this claim "
        "in view.",
    )


@claim(
    "C5",
    "MPC and RMPC keep the input between 0 and 60.",
    Verdict.WITH_ASSUMPTIONS,
    calibrated=True,
)
def input_bounds(study: Loops) -> Finding:
    s, runs = study.scenario, {name: study.run(name) for name in ("MPC", "RMPC")}
    inputs = {name: run["u"] + s.operating_input for name, run in runs.items()}
    touching = sum(np.isclose(u[:, None], s.input_bounds).sum() for u in inputs.values())
    fallbacks = sum(np.count_nonzero(run.fallback) for run in runs.values())
    return Finding(
        published=[0, 60],
        computed={name: [u.min(), u.max()] for name, u in inputs.items()},
        tolerance="No input of either controller is below 0 or above 60.",
        holds=all(u.min() >= 0 and u.max() <= 60 for u in inputs.values()),
        assumptions=_assumptions(study, *runs),
        note="Both controllers enforce the bounds that we give them, so this restates a setting. "
        f"In the two runs, {touching} samples touch a bound and {fallbacks} use a fallback.",
    )


@claim("C6", "MPC has the IAE and ISE of Tab. 2.", Verdict.WITH_ASSUMPTIONS, calibrated=True)
def mpc_scores(study: Loops) -> Finding:
    return _table_row(study, "MPC", _as_printed(study, "MPC"))


@claim("C7", "GPC has the IAE and ISE of Tab. 2.", Verdict.WITH_ASSUMPTIONS, calibrated=True)
def gpc_scores(study: Loops) -> Finding:
    return _table_row(study, "GPC", _as_printed(study, "GPC"))


@claim("C8", "RMPC has the IAE and ISE of Tab. 2.", Verdict.WITH_ASSUMPTIONS, calibrated=True)
def robust_scores(study: Loops) -> Finding:
    first, second = study.published_scores("RMPC")[:2]
    note = (
        f"The weights are eq. 44's. The table's second IAE is {second / first:.2f} times its "
        "first, where MPC's is twice. The book's head start on the summed error is fitted to that "
        "difference, and overrides eq. 13, whose sum has none. The paper's wording would allow "
        "every corner of Tab. 1 as a vertex, which the survey leaves out."
    )
    return _table_row(study, "RMPC", note)


@claim(
    "C9",
    "MPC and GPC are almost identical, and both beat RMPC.",
    Verdict.WITH_ASSUMPTIONS,
    calibrated=True,
)
def ranking(study: Loops) -> Finding:
    def compare(scores: dict[str, Array]) -> dict[str, float]:
        worse = np.maximum(scores["MPC"], scores["GPC"])
        return {
            "largest gap of GPC from MPC (%)": round(
                100 * np.abs(scores["GPC"] / scores["MPC"] - 1).max(), 3
            ),
            "least ratio of RMPC to them": (scores["RMPC"] / worse).min(),
        }

    ours = compare({name: study.scores(study.run(name)) for name in SCORES})
    _, printed = compare({n: study.scores(study.run(n, printed=True)) for n in SCORES}).values()
    gap, ratio = ours.values()
    return Finding(
        published=compare({name: study.published_scores(name) for name in SCORES}),
        computed=ours,
        tolerance="In every IAE and ISE, GPC is within 1% of MPC, and RMPC is above both.",
        holds=gap <= 1 and ratio > 1,
        assumptions=_assumptions(study, *SCORES),
        note="On the nominal plant, and away from the bounds, MPC and GPC solve the same problem. "
        f"With the weights printed in eq. 43 the ratio is {printed:.2g}; below 1, RMPC is ahead.",
    )


@claim(
    "C10",
    "The output settles before the input, because of a stable zero.",
    Verdict.WITH_ASSUMPTIONS,
    calibrated=True,
)
def slow_zero(study: Loops) -> Finding:
    s, system = study.scenario, study.family.nominal
    hours, gain = s.samples * s.sample_time, system.dcgain()
    elapsed, late = s.sample_time * np.arange(s.samples), slice(s.samples // 2, None)
    sizes = s.first_step * np.array([[1], [s.second_step]])

    def to_go(run: Run) -> Array:
        """The share of its change that y, then u, has still to make: one row for each step."""
        # At rest, gain * u equals the reference.
        gaps = run["reference"] - [run["y"], gain * run["u"]]
        return np.abs(gaps).reshape(2, 2, -1) / sizes

    def settled(shares: Array) -> Array:
        """How long after its step each row enters the band for good."""
        return np.where(shares > _WIDE_BAND, elapsed + s.sample_time, 0).max(axis=-1)

    left = {name: to_go(study.run(name)) for name in SCORES}
    times = {name: settled(shares) for name, shares in left.items()}
    tails = np.vstack([u[:, late] for _, u in left.values()])
    rates = np.polyfit(elapsed[late], np.log(tails.T + 1e-300), 1)[0]
    zeros = system.zeros()
    zero = zeros[np.abs(zeros).argmin()].real
    slow = settled(to_go(study.run("MPC", printed=True)))[0, 0]
    return Finding(
        published="the input still moves when the output has settled",
        computed={
            **{f"{name}, y and u settle (h)": [y.max(), u.min()] for name, (y, u) in times.items()},
            "least and greatest rate of an input (1/h)": [rates.min(), rates.max()],
            "slowest zero (1/h)": zero,
        },
        tolerance=f"In both steps each output settles to {_WIDE_BAND:.0%} before its input, which "
        "creeps at the slowest zero's rate, to within 10%.",
        holds=all((y < u).all() for y, u in times.values())
        and np.abs(rates / zero - 1).max() <= 0.1,
        assumptions=_assumptions(study, *SCORES),
        note="We chose the band so that a creeping input can enter it. Of the two steps' times, "
        "the output's later and the input's earlier are shown. With the weights printed in eq. 43, "
        f"MPC's output is outside the band for {slow:g} of the first step's {hours:g} h.",
    )


CHECKS = (
    open_loop,
    fourth_order_fits,
    observer_gain,
    offset,
    input_bounds,
    mpc_scores,
    gpc_scores,
    robust_scores,
    ranking,
    slow_zero,
    robust_wins,
)
