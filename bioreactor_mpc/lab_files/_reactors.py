"""Noticing that a table holds several reactors, and which column tells them apart.

A column of few values may as well be a phase, a set-point or a flickering digit. It names
reactors only if their rows take turns, or stand in blocks that do not join up.
"""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._checks import Array
from .._errors import DataError
from ._cells import tidy

MOST_LABELS = 400  # different values in such a column: the wells of a large plate

_VESSEL = re.compile(
    r"((bio|pio)?rea[ck]tor|vessel|ferment[eo]r|tank|flask|well|unit)+"
    r"(id|no|nr|num|number|name|label)?|id"
)


def plain(label: Any) -> str:
    """A label as it is compared and shown, so that 1, 01 and 1.0 are one."""
    text = tidy(str(label))
    number = re.fullmatch(r"[-+]?\d{1,15}([.,]\d*)?(e[-+]?\d+)?", text)
    return f"{float(text.replace(',', '.')):.15g}" if number else text


def listing(labels: Iterable[str]) -> str:
    """The first few, for a message."""
    shown = [*dict.fromkeys(labels)]
    return ", ".join(map(repr, shown[:12])) + ", ..." * (len(shown) > 12)


def require_one_reactor(
    along: Array, values: dict[str, Array], others: Iterable[tuple[str, Any]], *, timed: bool
) -> None:
    """Refuse `values`, taken `along` time or volume, if one of the other columns splits them."""
    import pandas as pd

    if any(_names_vessels(name) and not np.nansum(values[name] % 1) for name in values):
        return  # Who reads that column means to split the table.
    columns, found = np.array([*values.values()]), []
    for name, cells in others:
        codes, uniques = pd.factorize(cells)
        if not 1 < len(uniques) <= MOST_LABELS:
            continue
        labels = np.array([*map(plain, uniques), ""], dtype=object)  # A missing cell has code -1.
        groups, shown = pd.factorize(labels)
        kept = (labels != "")[codes] & ~np.isnan(along) & ~np.isnan(columns[-1])
        named = _names_vessels(name) and not any(re.fullmatch(r"-?\d+\.\d+", s) for s in shown)
        if signs := _signs(groups[codes][kept], along[kept], columns[:, kept], named, timed):
            found.append(((named, signs), name, [label for label in shown if label]))
    if found:
        _, name, shown = max(found, key=lambda item: item[0])
        raise DataError(
            f"the table holds several reactors or runs, which the column {name!r} tells apart: "
            f"{listing(shown)}. Keep the rows of one: for a file, with where={{{name!r}: "
            f"{shown[0]!r}}} (--where {shlex.quote(f'{name}={shown[0]}')})."
        )


def _names_vessels(name: str) -> bool:
    return bool(_VESSEL.fullmatch(re.sub(r"[\W_]", "", name.casefold())))


def names_replicates(name: str) -> bool:
    """Whether a column of this name counts the repeats of one sample."""
    return bool(re.match(r"(?i)(tech\w*\W*)?(rep(licat|eat|etition|\b|_)|[a-z]{2,3}plicat)", name))


def _signs(groups: np.ndarray, along: Array, columns: Array, named: bool, timed: bool) -> int:
    """How many signs say that the groups are series of their own; 0 if too few do."""
    sizes = np.bincount(groups)
    if (sizes >= 3).sum() < 2 or sizes[sizes >= 3].sum() < 0.8 * len(groups):
        return 0
    order = np.argsort(along, kind="stable")
    times, signals = along[order], columns[:, order]
    members = np.split(np.argsort(groups[order], kind="stable"), np.cumsum(sizes)[:-1])
    members = [rows for rows in members if len(rows) >= 3]  # each group's places in `times`
    restarts = timed and not _one_way(along)
    restarts = restarts and all(_one_way(along[np.sort(order[rows])]) for rows in members)
    shared = np.mean(np.diff(times) == 0) > 0.3
    if not (named or restarts or shared) and _follows(signals, members):
        return 0
    changes = np.diff(groups) != 0
    stacked = timed and changes.sum() < np.count_nonzero(sizes)
    if stacked and (restarts or _breaks(changes, along, columns[-1], named)):
        return 2 + restarts

    woven = [rows for rows in members if np.median(np.diff(rows)) >= 2]
    if not woven:
        return 0
    rest = [times[rows] for rows in members if np.median(np.diff(rows)) < 2]
    rota = max(_evenness(woven), _evenness([times[rows] for rows in woven])) >= 0.7
    rota = rota and all(_evenness([own]) >= 0.85 for own in rest)
    smoother = any(_travel(row, members) < 0.6 * _travel(row, [slice(None)]) for row in signals)
    signs = rota + smoother + named + restarts
    # Repeats of one titration are as good as one, so there the curves must differ.
    return signs if signs >= 2 and (timed or smoother) else 0


def _breaks(changes: np.ndarray, time: Array, output: Array, named: bool) -> bool:
    """Whether the record breaks off where one block of rows gives way to the next."""
    moves, steps = np.abs(np.diff(output)), np.abs(np.diff(time))
    beside = np.convolve(moves * ~changes, [1, 1, 0, 1, 1], "same")
    leaps = moves[changes] > np.maximum(2 * beside[changes], moves[~changes].max())
    pauses = steps[changes] > 3 * np.median(steps[~changes])
    # One reactor's output may well move during a pause.
    return bool(np.mean(leaps | pauses if named else leaps & ~pauses) > 0.5)


def _one_way(times: Array) -> bool:
    return bool((np.diff(times) >= 0).all() or (np.diff(times) <= 0).all())


def _evenness(series: Sequence[np.ndarray]) -> float:
    """The share of steps that are near the usual step of their series."""
    near = [np.abs(s - np.median(s)) < 0.3 * np.median(s) for s in map(np.diff, series)]
    return float(np.concatenate(near).mean())


def _travel(signal: Array, members: Sequence[Any]) -> float:
    """The mean move from one value to the next in the same group."""
    parts = [signal[rows] for rows in members]
    moves = np.concatenate([np.abs(np.diff(part[~np.isnan(part)])) for part in parts])
    return float(moves.mean()) if len(moves) else np.nan


def _follows(signals: Array, members: Sequence[np.ndarray]) -> bool:
    """Whether the label only echoes the signals, as a relay's state or a cycle's phase does."""
    shares = []
    for signal in signals:
        parts = [signal[rows][~np.isnan(signal[rows])] for rows in members]
        if np.isfinite(signal).any() and (whole := np.nanvar(signal)) > 0:
            shares.append(sum(len(part) * part.var() for part in parts if len(part)) / whole)
    limit, sizes = 0.1 * signals.shape[1], [len(rows) for rows in members]
    if not shares or min(shares) < 1e-9 or max(shares) < limit:
        return True
    # Reactors at different levels echo their output too, but they have as many rows each.
    return bool(shares[-1] < limit and min(sizes) < 0.8 * max(sizes))
