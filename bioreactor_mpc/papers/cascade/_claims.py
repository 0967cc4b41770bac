"""Claims C1 and C3 to C10, on the paper's linear plant."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._checks import Array
from ...simulation import Run
from .._claims import Finding, Verdict, claim
from ._figures import step_responses
from ._nonlinear_claims import fourth_order_fits, robust_wins
from ._scenario import ENTRIES, MODELS, OBSERVER_GAIN, PRINTED_WEIGHTS, ROUNDING, SCORES

if TYPE_CHECKING:
    from ._study import Cascade

_BAND = 0.02  # of a step: the usual meaning of "settled", and about a line's width in a figure
_SETUP = "the steps, the operating point, β, and RMPC's states"


def _assumptions(study: Cascade) -> str:
    s = study.scenario
    if {key: getattr(s, key) for key in PRINTED_WEIGHTS} == PRINTED_WEIGHTS:
        return _SETUP
    return f"Q = {s.output_weight:g} and R = {s.move_weight:g} in place of eq. 43's; {_SETUP}"


def _offset(study: Cascade, run: Run) -> float:
    """The larger of the errors left at the end of the two steps, as a share of its step."""
    s = study.scenario
    left = run.error().reshape(2, -1)[:, -1]
    return float(np.abs(left / [s.first_step, s.first_step * s.second_step]).max())


def _shape(scores: Array) -> float:
    """IAE²/ISE of the first step, which does not depend on the step's size."""
    return float(scores[0] ** 2 / scores[2])


def _rounding_spread(study: Cascade) -> float:
    """The share by which rounding in Tab. 1 can move IAE²/ISE, every coefficient at its worst."""
    import control

    nominal, spread = np.array(MODELS["nominal"]), 0.0
    for place in np.argwhere(ROUNDING):
        changed = nominal.copy()
        changed[*place] += np.array(ROUNDING)[*place]
        system = control.tf(*changed)
        run = study.simulate(study.controller("GPC", system=system), system)
        spread += abs(_shape(study.scores(run)) / _shape(study.scores(study.run("GPC"))) - 1)
    return spread


def _table_row(study: Cascade, name: str, note: str) -> Finding:
    published, ours = study.published_scores(name), study.scores(study.run(name))
    spread, gap = _rounding_spread(study), np.abs(ours / published - 1).max()
    return Finding(
        published=dict(zip(ENTRIES, published, strict=True)),
        computed=dict(zip(ENTRIES, ours, strict=True)),
        tolerance=f"Each entry within {spread:.1%}, which is how far the rounding of Tab. 1 can "
        "move IAE²/ISE.",
        holds=gap <= spread,
        assumptions=_assumptions(study),
        note=f"The largest gap is {gap:.1%}. {note}",
    )


def _as_printed(study: Cascade, name: str) -> str:
    printed, ours = (_shape(study.scores(study.run(name, printed=p))) for p in (True, False))
    published = _shape(study.published_scores(name))
    return (
        f"IAE²/ISE, which is free of the step's size, is {published:.2f} "
        f"in Tab. 2, {ours:.2f} with our weights and {printed:.0f} with those of eq. 43."
    )


@claim("C1", "Tab. 1's three models have step responses that settle (Fig. 2).", Verdict.REPRODUCED)
def open_loop(study: Cascade) -> Finding:
    responses = step_responses(study, np.linspace(0, 300, 601))
    gains = {
        name: numerator[-1] / denominator[-1] for name, (numerator, denominator) in MODELS.items()
    }
    return Finding(
        published={f"{name} b0/a0": gain for name, gain in gains.items()},
        computed={f"{name} at 300 h": y[-1] for name, y in responses.items()},
        tolerance=f"Each response stays within {_BAND:.0%} of its gain from 150 h on. The text "
        "says no more of the figure.",
        holds=all(
            np.abs(y[300:] / gains[name] - 1).max() <= _BAND for name, y in responses.items()
        ),
        note="We read the entries of b4 as −0.056, −0.054 and −0.052. The nominal value then lies "
        "outside its own interval.",
    )


@claim("C3", "The observer gain of eq. 46 is stabilising.", Verdict.WITH_ASSUMPTIONS)
def observer_gain(study: Cascade) -> Finding:
    from scipy.linalg import block_diag, expm, matrix_balance
    from scipy.signal import tf2ss

    A, _, C, _ = tf2ss(*MODELS["nominal"])
    balanced, scaling = matrix_balance(A, permute=False)
    forms = {
        "balanced controllable form": (balanced, C @ scaling),
        "controllable form": (A, C),
        "the same, states reversed": (A[::-1, ::-1], C[:, ::-1]),
        "observable form": (A.T, np.eye(1, len(A))),
    }
    radii = {}
    for name, (dynamics, output) in forms.items():
        augmented = block_diag(expm(dynamics * study.scenario.sample_time), 1)
        error = augmented - np.outer(OBSERVER_GAIN, np.append(output, 1))
        radii[name] = np.abs(np.linalg.eigvals(error)).max()
    return Finding(
        published="designed by pole placement",
        computed={f"largest pole, {name}": radius for name, radius in radii.items()},
        tolerance="All poles of A − LC lie inside the unit circle in the assumed realisation.",
        holds=radii["balanced controllable form"] < 1,
        assumptions="the states of the controllable form, balanced by powers of two",
        note="A gain means nothing without its states, and the paper does not name them. It is "
        f"stable in {sum(radius < 1 for radius in radii.values())} of these {len(radii)} forms, "
        "and we assume the balanced one for that reason. So the claim can be true, and no more is "
        "shown.",
    )


@claim("C4", "All three controllers remove the offset (Figs. 4, 5).", Verdict.DIFFERS)
def offset(study: Cascade) -> Finding:
    left = {name: _offset(study, study.run(name)) for name in SCORES}
    s = study.scenario
    slow = study.run("MPC", printed=True).error()[s.samples - 1]
    middle, end = study.run("RMPC").error()[[s.samples // 2, s.samples - 1]] / s.first_step
    return Finding(
        published="no offset",
        computed={f"{name}, error left (% of the step)": 100 * v for name, v in left.items()},
        tolerance=f"At the end of each step the error is within {_BAND:.0%} of the step.",
        holds=max(left.values()) <= _BAND,
        assumptions=_assumptions(study),
        note=f"Over the second half of the first step RMPC's error goes from {middle:.1%} to "
        f"{end:.1%}. The slow zero keeps asking for more input, and the gain that can be certified "
        "within the bounds weakens as the summed error grows. With eq. 43's weights, MPC still "
        f"has {slow / s.first_step:.0%} of that step to go at its end.",
    )


@claim("C5", "MPC and RMPC keep the input between 0 and 60.", Verdict.WITH_ASSUMPTIONS)
def input_bounds(study: Cascade) -> Finding:
    s, runs = study.scenario, {name: study.run(name) for name in ("MPC", "RMPC")}
    inputs = {name: run["u"] + s.operating_input for name, run in runs.items()}
    touching = sum(np.isclose(u[:, None], s.input_bounds).sum() for u in inputs.values())
    fallbacks = sum(np.count_nonzero(run.fallback) for run in runs.values())
    return Finding(
        published=[0, 60],
        computed={name: [u.min(), u.max()] for name, u in inputs.items()},
        tolerance="No sample lies outside.",
        holds=all(u.min() >= 0 and u.max() <= 60 for u in inputs.values()),
        assumptions=_assumptions(study),
        note="Both controllers enforce their bounds, so this is an easy test. In the two runs, "
        f"{touching} samples touch a bound and {fallbacks} use a fallback. In Tab. 2, MPC's IAE "
        "doubles and its ISE quadruples, which suggests that it met no bound.",
    )


@claim("C6", "MPC has the IAE and ISE of Tab. 2.", Verdict.DIFFERS)
def mpc_scores(study: Cascade) -> Finding:
    calibrated = "The IAE is no evidence: the book's first step is calibrated on it."
    return _table_row(study, "MPC", f"{calibrated} {_as_printed(study, 'MPC')}")


@claim("C7", "GPC has the IAE and ISE of Tab. 2.", Verdict.DIFFERS)
def gpc_scores(study: Cascade) -> Finding:
    return _table_row(study, "GPC", _as_printed(study, "GPC"))


@claim("C8", "RMPC has the IAE and ISE of Tab. 2.", Verdict.DIFFERS)
def robust_scores(study: Cascade) -> Finding:
    vertices = len(study.family.vertices())
    note = (
        "No setting of RMPC is calibrated. Its gain depends on the states, the operating point and "
        f"the number of vertices (we use all {vertices}), none of which the paper gives."
    )
    return _table_row(study, "RMPC", note)


@claim("C9", "MPC and GPC are almost identical, and both beat RMPC.", Verdict.WITH_ASSUMPTIONS)
def ranking(study: Cascade) -> Finding:
    def compare(scores: dict[str, Array]) -> dict[str, float]:
        worse = np.maximum(scores["MPC"], scores["GPC"])
        return {
            "largest gap of GPC from MPC (%)": round(
                100 * np.abs(scores["GPC"] / scores["MPC"] - 1).max(), 6
            ),
            "least ratio of RMPC to them": (scores["RMPC"] / worse).min(),
        }

    ours = compare({name: study.scores(study.run(name)) for name in SCORES})
    _, printed = compare({n: study.scores(study.run(n, printed=True)) for n in SCORES}).values()
    gap, ratio = ours.values()
    return Finding(
        published=compare({name: study.published_scores(name) for name in SCORES}),
        computed=ours,
        tolerance="In every entry of Tab. 2, GPC is within 1% of MPC, and RMPC is above both.",
        holds=gap <= 1 and ratio > 1,
        assumptions=_assumptions(study),
        note="On the nominal plant, and away from the bounds, MPC and GPC solve the same problem, "
        f"so their gap is zero by construction. With eq. 43's weights the ratio is {printed:.2g}; "
        "below 1, RMPC is ahead.",
    )


@claim(
    "C10",
    "The output settles before the input, because of a stable zero.",
    Verdict.WITH_ASSUMPTIONS,
)
def slow_zero(study: Cascade) -> Finding:
    s, system = study.scenario, study.family.nominal
    final = {"y": s.first_step, "u": s.first_step / system.dcgain()}
    hours = s.samples * s.sample_time
    runs = {name: study.run(name).between(0, hours) for name in SCORES}

    def settled(run: Run, signal: str) -> Array:
        """When the signal enters each band for good."""
        gap = np.abs(run[signal] / final[signal] - 1)
        return np.array([run.t[gap > band].max(initial=0.0) + s.sample_time for band in bands])

    # Within a narrow band neither signal may settle in time, which would say nothing of the order.
    bands = (_BAND, 0.05, 0.10)
    times = {name: (settled(run, "y"), settled(run, "u")) for name, run in runs.items()}
    first = all((y <= u).all() and (y < u).any() for y, u in times.values())
    strict = "; ".join(
        f"{name} {y[0]:g} and {u[0]:g} h ({'passes' if y[0] < u[0] else 'fails'})"
        for name, (y, u) in times.items()
    )
    zeros = system.zeros()
    zero, tail = zeros[np.abs(zeros).argmin()].real, runs["MPC"].between(hours / 2)
    rate = np.polyfit(tail.t, np.log(np.abs(tail["u"] - final["u"]) + 1e-300), 1)[0]
    return Finding(
        published="the input still moves when the output has settled",
        computed={
            **{f"{name}, y and u within 5% (h)": [y[1], u[1]] for name, (y, u) in times.items()},
            "rate of MPC's input (1/h)": rate,
            "slowest zero (1/h)": zero,
        },
        tolerance="After the first step, each output settles within 2, 5 and 10% no later than its "
        "input, and in some band sooner. MPC's input creeps at the zero's rate, within 10%.",
        holds=first and abs(rate / zero - 1) <= 0.1,
        assumptions=_assumptions(study),
        note=f"The strict test, y before u within {_BAND:.0%}, gives: {strict}. A time of "
        f"{hours:g} h means that the signal had not settled when the step ended.",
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
