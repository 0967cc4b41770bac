"""The command line behind the tasks ``book``, ``pdf``, ``slides``, ``student`` and ``test``."""

from __future__ import annotations

import argparse
import signal
import sys
from pathlib import Path

from . import build, editions, garbage, suite
from .sources import BUILD, BookError


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python tasks.py")
    tasks = parser.add_subparsers(dest="task", required=True)
    for name in ("book", "pdf", "slides", "student"):
        task = tasks.add_parser(name)
        output = "FILE" if name == "pdf" else "FOLDER"
        task.add_argument("--out", type=Path, metavar=output, help="instead of one in _build")
        if name != "student":
            task.add_argument("pages", nargs="*", metavar="PAGE", help="such as primer")
    tasks.add_parser("test").add_argument(
        "parts", nargs="*", metavar="PART", help=f"any of {', '.join(suite.PARTS)}"
    )
    return parser


def _do(given: argparse.Namespace) -> str:
    if given.task == "test":
        suite.test(given.parts)
        return "All passed."
    out = given.out and given.out.resolve()
    if given.task == "student":
        editions.write_student_edition(target := out or BUILD / "student")
        return f"The student edition is in {target}"
    if given.task == "pdf":
        target = out or BUILD / ("preview.pdf" if given.pages else build.PDF_NAME)
        build.pdf(target, given.pages)
        return f"The PDF is {target}"
    if given.task == "slides":
        from . import slides  # here, as it takes seconds to load Sphinx and bokeh

        target = out or BUILD / ("preview-slides" if given.pages else "slides")
        slides.write(target, given.pages)
    else:
        build.site(target := out or BUILD / ("preview" if given.pages else "html"), given.pages)
    return f"Open {(target / 'index.html').as_uri()}"


def main() -> None:
    # So that being terminated, like Ctrl-C, stops the kernels and removes unfinished output.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    garbage.collect_less()
    try:
        print(_do(_parser().parse_args()))
    except (BookError, OSError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        print("Interrupted. Nothing unfinished was kept.", file=sys.stderr)
        sys.exit(130)


if __name__ == "__main__":
    main()
