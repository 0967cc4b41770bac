"""``bioreactor-mpc reproduce``: run papers, print their claims, and write their files."""

from __future__ import annotations

import argparse
import shutil
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import _checks
from .._errors import SettingsError
from .._files import write_whole

if TYPE_CHECKING:
    from ..papers import Ledger, Study


def register(commands: Any) -> None:
    """Add this command's parser."""
    summary = "run a paper, or all of them, and check its claims"
    parser = commands.add_parser(
        "reproduce",
        help=summary,
        description=f"{summary.capitalize()}.",
        epilog="Exits with 1 if a run fails or a verdict is not the one that the book records "
        "(not enforced under --set), and with 2 on bad input.",
    )
    parser.add_argument("paper", nargs="?", metavar="PAPER", help="as --list names it")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write claims.json, figures and runs to DIR/PAPER"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a value of the paper's scenario; may be repeated",
    )
    parser.add_argument(
        "--list", action="store_true", help="list the papers, or the values of PAPER, and stop"
    )
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    studies = _studies(options.paper, options.set)
    if options.list:
        for study in studies:
            print(f"{study.name}: {study.title}")
            values = study.scenario.table().rows if options.paper else []
            for name, value, origin, meaning in values:
                print(f"  {name.strip('`')} = {value} ({origin}): {meaning}")
        return 0
    if options.out:
        # Fail on an unusable folder now, and not after the runs.
        options.out.mkdir(parents=True, exist_ok=True)
    surprises = []
    for study in studies:
        ledger = _reproduce(study, options.out and options.out / study.name)
        width = min(shutil.get_terminal_size().columns, 100)
        print(f"{study.name}: {study.title}\n\n{ledger.report(width)}\n")
        try:
            study.check()
        except AssertionError as surprise:
            surprises += [] if options.set else [str(surprise)]
    for message in surprises:
        print(message, file=sys.stderr)
    return 1 if surprises else 0


def _studies(paper: str | None, settings: list[str]) -> list[Study[Any]]:
    """The papers to run, each with those of the settings that its scenario has."""
    from .. import papers

    changes = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals:
            raise SettingsError(f"--set takes NAME=VALUE, not {setting!r}.")
        changes[name.strip()] = text.strip()
    studies = [papers.study(name) for name in (papers.names() if paper is None else [paper])]
    _checks.known("--set", changes, {name: 0 for s in studies for name in vars(s.scenario)})
    changed = []
    for study in studies:
        own = {name: text for name, text in changes.items() if name in vars(study.scenario)}
        changed.append(type(study)(**vars(study.scenario.with_text(own))))
    return changed


def _reproduce(study: Study[Any], folder: Path | None) -> Ledger:
    from tqdm import tqdm

    from ..display import save

    total = len(study.checks) + (len(study.figures) if folder else 0)
    with tqdm(total=total, desc=study.name, unit="step", leave=False) as bar:
        for check in study.checks:
            study.claims(check.id)
            bar.update()
        ledger = study.claims()
        if folder is None:
            return ledger
        folder.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as name:
            staging = Path(name)
            for stem, run in study.runs().items():
                run.to_csv(staging / f"{stem}.csv")
            for stem in study.figures:
                save(study.figure(stem), staging / f"{stem}.png")
                bar.update()
            # claims.json goes first and returns last, so it never vouches for a mixed folder.
            (folder / "claims.json").unlink(missing_ok=True)
            for file in staging.iterdir():
                file.replace(folder / file.name)
        write_whole(folder / "claims.json", ledger.to_json())
    return ledger
