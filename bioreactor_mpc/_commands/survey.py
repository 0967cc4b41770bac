"""``bioreactor-mpc survey``: judge the claims over draws of the values that a paper omits."""

from __future__ import annotations

import argparse
import contextlib
import os
import shutil
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import _checks
from .._errors import SettingsError

if TYPE_CHECKING:
    from ..papers import Survey


def register(commands: Any) -> None:
    """Add this command's parser."""
    summary = "judge a paper's claims, or all, over draws of the values that it omits"
    parser = commands.add_parser(
        "survey",
        help=summary,
        description=f"{summary.capitalize()}.",
        epilog="After an interruption, the same command resumes. A draw whose run fails is "
        "counted, and does not stop the survey. Exits with 2 on bad input.",
    )
    add = parser.add_argument
    add("paper", nargs="?", metavar="PAPER", help="as reproduce --list names it")
    add("--draws", type=int, default=64, metavar="N", help="settings to draw (default: 64)")
    add("--seed", type=int, default=0, metavar="S", help="seeds the draws (default: 0)")
    add("--out", type=Path, metavar="DIR", help="write survey.csv and survey.png to DIR/PAPER")
    add("--workers", type=int, metavar="N", help="processes to use (default: all cores)")
    add("--dask", metavar="ADDRESS", help="run on the Dask cluster whose scheduler is there")
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    from .. import papers
    from ..display import save

    _checks.count("--draws", options.draws)
    _checks.whole("--seed", options.seed)
    names = papers.names() if options.paper is None else [options.paper]
    studies = [papers.study(name) for name in names]
    root = options.out or _cache() / f"survey-{options.seed}"
    with _cluster(options.dask):
        for study in studies:
            print(f"{study.name}: {study.title}\n", flush=True)
            folder = root / study.name
            try:
                survey = study.survey(
                    options.draws, seed=options.seed, folder=folder, workers=options.workers
                )
            except KeyboardInterrupt:
                print("The finished draws are kept: the same command resumes.", file=sys.stderr)
                raise
            if options.out:
                survey.to_csv(folder / "survey.csv")
                save(survey.plot(), folder / "survey.png")
            _print(survey)
    if not options.out:
        for name in names:
            shutil.rmtree(root / name, ignore_errors=True)
    return 0


def _cache() -> Path:
    """Where an unfinished survey waits when there is no ``--out``."""
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(base or Path.home() / ".cache", "bioreactor-mpc")


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    from joblib import parallel_config

    try:
        from distributed import Client

        client = Client(address)
    except ImportError:
        raise SettingsError('--dask needs Dask: pip install "dask[distributed]".') from None
    except (OSError, ValueError) as error:
        raise SettingsError(f"--dask: no scheduler answers at {address} ({error}).") from None
    with client, parallel_config(backend="dask"):
        yield


def _print(survey: Survey) -> None:
    width = min(shutil.get_terminal_size().columns, 100)
    for id, held, failed, rule in survey.table().rows:
        line = f"{id:<4} holds in {held} of {len(survey)}" + f" ({failed} failed)" * bool(failed)
        print(textwrap.fill(f"{line}. {rule}", width, subsequent_indent=" " * 5))
    errors = survey.to_pandas().query("error != ''")
    print(f"\n{len(errors)} of {len(survey)} draws had a failed run.")
    for draw, error in zip(errors["draw"], errors["error"], strict=True):
        print(f"  draw {draw}: {error}")
    print()
