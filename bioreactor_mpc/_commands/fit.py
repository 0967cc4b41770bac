"""``bioreactor-mpc fit``: fit a model to a step test in a lab file."""

from __future__ import annotations

import argparse
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._errors import SettingsError

_PICTURES = (".png", ".pdf", ".svg")


def register(commands: Any) -> None:
    """Add this command's parser."""
    summary = "fit a low-order model with a delay to a step test"
    parser = commands.add_parser(
        "fit",
        help=summary,
        description=f"{summary.capitalize()}. Name a column in any letter case, with or without "
        "its unit, or by its number as '#3'.",
        epilog="Notes and warnings go to standard error. Exits with 0 if there is a model, even "
        "one with warnings, and with 2 on bad input.",
    )
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a CSV, TSV or xlsx file")
    add("--time", metavar="COLUMN", help="elapsed time, or clock stamps (or give --sample-time)")
    add("--input", required=True, metavar="COLUMN", help="what was stepped")
    add("--output", required=True, metavar="COLUMN", help="what responded")
    add("--json", action="store_true", help="print the result as JSON")
    add("--plot", type=Path, metavar="FILE", help="draw the fit to a .png, .pdf or .svg file")

    add = parser.add_argument_group("the model").add_argument
    add("--order", type=int, metavar="N", help="poles, 1 to 4 (default: 1, or 2 if called for)")
    add("--zeros", type=int, default=0, metavar="N", help="zeros (default: none)")
    add("--delay", type=float, metavar="TIME", help="the dead time, if it is known")
    add("--degree", type=int, default=1, metavar="N", help="of a static polynomial (Hammerstein)")
    add("--initial-input", type=float, metavar="VALUE", help="the input before the first row")

    add = parser.add_argument_group("the file, if a message asks").add_argument
    add("--where", action="append", default=[], metavar="COLUMN=VALUE", help="keep only such rows")
    add("--skip", type=int, default=0, metavar="N", help="lines at the top to pass over")
    add("--sample-time", type=float, metavar="T", help="from row to row, in place of --time")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="of day, month and year")
    add("--clock", choices=["h:m", "m:s"], help="what a stamp such as 12:30 means")
    add("--date-column", metavar="COLUMN", help="the dates, if --time has only the time of day")
    add("--missing", action="append", default=[], metavar="TEXT", help="stands for no value")
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--separator", choices=["comma", "semicolon", "tab", "bar", "space"])
    add("--encoding", metavar="NAME", help="if neither Unicode nor Latin-1")
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    if options.plot is not None:
        _check_plot(options.plot, options.file.expanduser())

    from ..identification import FitWarning, fit_step_test
    from ..lab_files import LabFile

    def chosen(names: str) -> dict[str, Any]:
        return {name: getattr(options, name) for name in names.split()}

    reading = chosen("decimal date_order clock date_column missing sheet separator encoding")
    reading |= chosen("skip sample_time") | {"where": _conditions(options.where)}
    fitting = chosen("time input output order zeros delay degree initial_input")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # They are printed below, without a code line.
        fit = fit_step_test(LabFile(options.file, **reading), **fitting)
    if options.plot is not None:
        from ..display import save

        save(fit.plot(), options.plot)
    # The remarks go to stderr, so that stdout holds the model alone.
    print(fit.to_json() if options.json else repr(replace(fit, notes=(), warnings=())), flush=True)
    for kind, texts in (("note", fit.notes), ("warning", fit.warnings)):
        for text in texts:
            print(f"{kind}: {text}", file=sys.stderr)
    return 0


def _conditions(texts: list[str]) -> dict[str, str]:
    where: dict[str, str] = {}
    for text in texts:
        column, equals, value = (part.strip() for part in text.partition("="))
        if not (column and equals):
            raise SettingsError(f"--where takes COLUMN=VALUE, such as unit=A, not {text!r}.")
        if where.setdefault(column, value) != value:
            raise SettingsError(f"--where gives {column!r} two values, and no row can have both.")
    return where


def _check_plot(plot: Path, data: Path) -> None:
    """Refuse an unusable target before the fit, which may take a while."""
    if plot.exists() and data.exists() and plot.samefile(data):
        raise SettingsError("--plot names the data file, which it would overwrite.")
    if plot.suffix.lower() not in _PICTURES:
        raise SettingsError(f"--plot must end in {', '.join(_PICTURES)}, unlike {plot.name!r}.")
    if not plot.parent.is_dir():
        raise SettingsError(f"--plot names the folder {str(plot.parent)!r}, which does not exist.")
