"""Reasons why a record cannot support the model that was fitted to it."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from .._checks import Array
from ..lab_files import count_of
from ._faults import leaps
from ._record import Record
from ._uncertainty import Interval

POOR_SCORE = 50.0  # %: below it, the error is over half of the data's own variation

_MOST_ROWS = 200_000  # that the tests for feedback look at
_OPEN_THE_LOOP = (
    "A fit then mixes the controller with the plant, and may even get the gain's sign wrong. "
    "Put the controller in manual and step the input."
)


class FitWarning(UserWarning):
    """The data may not support the fitted model. The fit's ``warnings`` holds the same texts.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", FitWarning)  # a doubtful fit now raises
    """


def announce(messages: Iterable[str]) -> None:
    """Warn at the line that called the fit."""
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=3)


def white_variance(errors: Array) -> float:
    """The variance of the part that changes afresh with every sample."""
    return float(np.mean(np.diff(errors) ** 2) / 2)


def doubts(
    record: Record,
    *,
    model: Array,
    left_out: Array,
    score: float,
    parameters: Mapping[str, Interval],
    slowest: float,
) -> Iterator[str]:
    """`model` is the fit at the measured stamps, and `left_out` the errors of its validation."""
    output, input = record.output[record.measured], record.input[record.measured]
    errors = output - model
    noise = white_variance(errors) * (1 + 4 / np.sqrt(len(left_out)))
    missed = np.sqrt(max(np.mean(left_out**2) - noise, 0.0)) / max(np.std(model), 1e-300)
    poor = missed > 0.5
    gain, delay = parameters["gain"], parameters["delay"].value
    vague = not gain.upper - gain.lower <= abs(gain.value)
    unexplained = np.var(errors) > 0.5 * np.var(output)

    moves = np.diff(input)
    restless = np.count_nonzero(moves) > 0.25 * len(moves) and len(np.unique(input)) > 10
    if restless and _follows_output(input[:_MOST_ROWS], output[:_MOST_ROWS]):
        yield f"Logged in closed loop, it seems: the input follows the output. {_OPEN_THE_LOOP}"
        return  # Any other advice would be beside the point.
    if not restless and _switches_at_thresholds(input, output):
        yield (
            "Logged in closed loop, it seems: the input switches whenever the output crosses a "
            f"threshold, as under on-off control. {_OPEN_THE_LOOP}"
        )
        return
    if poor or vague or unexplained:
        if np.count_nonzero(moves) >= 10 and ((moves >= 0).all() or (moves <= 0).all()):
            yield (
                "The input only ever moves one way, like a cumulative total. A model needs the "
                "rate. If a controller did the dosing, the data were also logged in closed loop."
            )
        elif restless and not _stepped(input):
            yield (
                "The input wanders and explains little of the output. Either it holds only "
                "noise, or it was logged in closed loop. Put any controller in manual and step it."
            )
    yield from _spikes(record, errors)
    yield from _unseen_moves(record)
    if poor:
        yield (
            f"The model predicts poorly: on data left out it misses by {100 * missed:.0f} % of its "
            "own swing, beyond the noise. Look for a disturbance, a second input or a "
            "nonlinearity, or try a higher order."
        )
    elif not score >= POOR_SCORE:
        yield (
            f"The score is poor: {score:.0f} % on data left out. The input explains little of "
            "the output. Look for faulty readings or, if it is all noise, make the steps larger."
        )
    if vague:
        yield (
            f"The gain is hardly determined: {gain}. Make the steps larger, longer or more "
            "numerous."
        )
    first = record.time[np.argmax(np.abs(record.input - record.input[0]) > np.ptp(input) / 10)]
    watched = record.time[-1] - first - delay
    if slowest > watched / 1.5:
        yield (
            f"The output never came near a steady state: the slowest time constant is "
            f"{slowest:.3g}, and the response was watched for {watched:.3g}. The gain is an "
            "extrapolation. Log for longer, unless the plant integrates or is unstable."
        )
    elif slowest < 0.4 * record.sample_time and not (poor or vague or unexplained):
        yield (
            "The output settles within one sample, so the gain is known but the dynamics are "
            "not. Log faster."
        )
        return
    if loose := [*_loose(parameters, record.sample_time)]:
        yield (
            f"The dynamics are hardly determined: {', '.join(loose)}. Make the steps larger or "
            "more numerous, log faster, or fit a lower order."
        )


def _loose(parameters: Mapping[str, Interval], sample_time: float) -> Iterator[str]:
    """The coefficients, other than the gain, whose intervals are too wide to be of use."""
    gain, lag = abs(parameters["gain"].value), parameters["a1"].value
    # A small term may be vague beside itself, yet not beside the time that the response takes.
    span = max(lag, parameters.get("a2", Interval(0, 0, 0)).value ** 0.5, sample_time)
    for name, (value, lower, upper) in parameters.items():
        if name == "delay":
            useful = upper - lower <= max(value, span, 4 * sample_time)
        elif name[0] == "a":
            power = int(name[1])
            small = upper <= 100 * lower and upper <= max(span / 2, 2 * sample_time) ** power
            useful = small or upper <= 4**power * lower
        else:
            useful = name == "gain" or upper - lower <= max(abs(value), gain * span ** int(name[1]))
        if not useful:
            yield f"{name} is {parameters[name]}"


def _stepped(input: Array) -> bool:
    """Whether a few large moves make up most of the signal."""
    moves = np.diff(input, prepend=input[0])
    large = np.abs(moves) > 0.15 * np.ptp(input)
    return bool(
        large.mean() < 0.1 and np.var(input - np.cumsum(moves * large)) < 0.1 * np.var(input)
    )


def _robust_spread(target: Array, regressors: list[Array]) -> float:
    """The RMS residual of a regression, without the tenth of rows that fit worst."""
    matrix = np.array([*regressors, np.ones(len(target))]).T
    kept = np.abs(target) <= np.quantile(np.abs(target), 0.9)
    for _ in range(4):
        errors = np.abs(
            target - matrix @ np.linalg.lstsq(matrix[kept], target[kept], rcond=None)[0]
        )
        kept = errors <= np.quantile(errors, 0.9)
    return float(np.sqrt(np.mean(errors[kept] ** 2)))


def _follows_output(input: Array, output: Array) -> bool:
    """Whether the output explains the input's moves, as it does under a linear controller.

    Changes of the set-point are rare, and drop out of the regressions as outliers.
    """
    # No law shows while the input sits at a limit.
    limited = (input == input.min()) | (input == input.max())
    free = np.convolve(limited, np.ones(3))[7 : len(input)] == 0
    if free.sum() < 33:
        return False
    du, dy = (np.diff(signal) / np.ptp(signal) for signal in (input, output))

    def lagged(signal: Array, lags: range) -> list[Array]:
        return [signal[6 - lag : len(signal) - lag][free] for lag in lags]

    target, own, seen = du[6:][free], lagged(du, range(1, 7)), lagged(dy, range(5))
    alone = _robust_spread(target, own)
    margin = 1 - 12 / len(target)  # More regressors always fit a little better.
    if alone > 1e-7 and _robust_spread(target, own + seen) < 0.7 * margin * alone:
        return True
    # With little noise a loop's input is smooth, and predicts itself between upsets. A sine or a
    # ramp does so throughout, which tells them apart.
    everywhere = np.linalg.lstsq(np.array(own).T, target, rcond=None)[0] @ np.array(own) - target
    bends = target - own[0]
    typical = _robust_spread(bends, [])
    upset = np.abs(everywhere).max() > max(30 * alone, 1e-4)
    return bool(upset and typical > 1e-9 and _robust_spread(bends, seen) < 0.1 * typical)


def _switches_at_thresholds(input: Array, output: Array) -> bool:
    """Whether the input waits for the output to reach one level, and then moves at once."""
    moves = np.flatnonzero(np.diff(input))[:2000] + 1
    starts, rising = np.append(0, moves[:-1]), input[moves] > input[moves - 1]
    for direction, sign, lag in np.ndindex(2, 2, 2):
        chosen = (rising == direction) & (moves - lag > starts)
        if chosen.sum() < 4:
            continue
        signed = output if sign else -output
        holds = [*zip(starts[chosen], moves[chosen] - lag, strict=True)]
        reached = np.array([signed[end] for _, end in holds])
        before = np.array([signed[start:end].max() for start, end in holds])
        fixed = before.max() < reached.min()
        # Neighbours may agree under a moving set-point. A square wave on a timer would, too.
        agree = np.maximum(before[1:], before[:-1]) < np.minimum(reached[1:], reached[:-1])
        lengths = (moves - starts)[chosen][1:]
        timed, long = np.ptp(lengths) <= 1, np.median(lengths) >= 4
        if (fixed and (long or len(holds) > 12)) or (long and not timed and _mostly(agree)):
            return True
    return False


def _mostly(flags: np.ndarray) -> bool:
    return len(flags) >= 6 and flags.mean() >= 0.7


def _spikes(record: Record, errors: Array) -> Iterator[str]:
    from scipy.ndimage import median_filter

    output = record.output[record.measured]
    smooth = median_filter(output, 7, mode="mirror")
    limit = max(0.3 * np.ptp(smooth), 12 * np.median(np.abs(np.diff(output))))
    wild = (np.abs(output - smooth) > limit) & (np.abs(errors) > limit / 2)
    burst = np.abs(output - median_filter(output, 21, mode="mirror"))
    wild |= (burst > limit) & (np.abs(errors) > 0.7 * burst) if len(output) > 42 else False
    # An error value may last too long for the filter, but it repeats to the last digit.
    levels, counts = np.unique(output[np.abs(errors) > limit / 8], return_counts=True)
    for level in levels[np.argsort(-counts)[:3]] if counts.max(initial=0) > 1 else ():
        stuck = leaps(output, output == level)
        if stuck.sum() > 1 and np.median(np.abs(errors[stuck])) > 2 * np.median(np.abs(errors)):
            wild |= stuck
    if wild.any():
        lines = record.lines[record.measured][wild]
        yield (
            f"The output jumps far from its neighbours in {count_of(lines, '', record.place)}, "
            f"first to {output[wild][0]:g}. Such spikes distort the fit: remove them, or name the "
            "value in missing (--missing)."
        )


def _unseen_moves(record: Record) -> Iterator[str]:
    """A move across a long gap, unless the logger writes a row for each change and no others."""
    long = np.diff(record.time) > 10 * record.sample_time
    unseen = long & (np.abs(np.diff(record.input)) > 0.2 * np.ptp(record.input))
    if unseen.any() and long.mean() < 0.05:
        yield (
            f"The input changed during the gap before {record.place} "
            f"{record.lines[unseen.argmax() + 1]}. It was taken to move at the gap's end; if it "
            "moved earlier, the delay and the time constants are wrong."
        )
