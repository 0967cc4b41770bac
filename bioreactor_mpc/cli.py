"""The ``bioreactor-mpc`` command."""

from __future__ import annotations

import argparse
import io
import sys
from collections.abc import Sequence
from importlib.metadata import version

from ._commands import COMMANDS
from ._errors import BioreactorError, RunError

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code.

    The code is 0 on success, 1 if a run fails or a verdict is not the recorded one, 2 on bad
    input, and 130 after Ctrl-C.
    """
    parser = argparse.ArgumentParser(
        prog="bioreactor-mpc", description="Reproduce the book's papers, or fit your own step test."
    )
    parser.add_argument("--version", action="version", version=version("bioreactor-mpc"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in COMMANDS:
        command.register(commands)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # Not every console can print a Greek letter.
    options = parser.parse_args(arguments)
    try:
        return int(options.run(options))
    except BioreactorError as error:
        notes = getattr(error, "__notes__", [])
        print(f"bioreactor-mpc: {error}", *notes, sep="\n", file=sys.stderr)
        return 1 if isinstance(error, RunError) else 2
    except BrokenPipeError:
        return 1
    except OSError as error:
        print(f"bioreactor-mpc: {error.filename}: {error.strerror}.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("bioreactor-mpc: interrupted.", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(main())
