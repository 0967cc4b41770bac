"""Run every benchmark, or the named ones: ``python tasks.py bench [NAME]...``.

A benchmark is a public module of this folder. Its ``compare()`` gives the rows of ``bench.json``,
and its ``record()`` the measurements that have no peer; it may have either or both.
"""

import importlib
import json
import pkgutil
import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

from bioreactor_mpc._files import write_whole

from ._rows import agrees, table

HERE = Path(__file__).parent


def main(chosen: list[str]) -> int:
    names = [item.name for item in pkgutil.iter_modules([str(HERE)]) if item.name[0] != "_"]
    if unknown := set(chosen) - set(names):
        print(f"No benchmark {min(unknown)!r}. On offer: {', '.join(names)}.", file=sys.stderr)
        return 2
    comparisons, records = [], []
    for name in chosen or names:
        print(f"Measuring {name} ...", file=sys.stderr, flush=True)
        module = importlib.import_module(f"{__package__}.{name}")
        with threadpool_limits(1):
            comparisons += getattr(module, "compare", list)()
            records += getattr(module, "record", list)()

    if comparisons:
        print(f"\n{table(comparisons)}\n")
    for row in records:
        print(f"{row['value']:>10.3g} {row['unit']:<6} {row['name']}")

    folder = HERE.parent / "_build"
    folder.mkdir(exist_ok=True)
    for stem, rows in (("bench", comparisons), ("bench-records", records)):
        write_whole(folder / f"{stem}.json", json.dumps(rows, indent=2, default=float) + "\n")
    print(f"\nWrote {folder / 'bench.json'} and {folder / 'bench-records.json'}")
    return 0 if all(agrees(row["cost_difference"]) for row in comparisons) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
