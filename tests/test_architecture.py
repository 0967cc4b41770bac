"""The package keeps the promises of docs/architecture.md and docs/adding-a-paper.md."""

import ast
import importlib
import inspect
import json
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import bioreactor_mpc

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "bioreactor_mpc"
LAYERS = {
    "solvers": 1,
    "models": 2,
    "estimators": 3,
    "controllers": 4,
    "simulation": 5,
    "display": 6,
    "identification": 7,
    "papers": 8,
    "_commands": 9,
    "cli": 9,
    "__init__": 9,
}


def imports(file):
    """The top-level modules of the package that a file imports."""
    inside = file.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*inside[: len(inside) + 1 - node.level], *(node.module or "").split(".")]
            yield from [base[0]] if base[0] else [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("bioreactor_mpc"), f"{file}: import relatively"


def test_imports_run_one_way():
    upward = set()
    for file in PACKAGE.rglob("*.py"):
        own = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        upward |= {(own, to) for to in imports(file) if LAYERS.get(to, 0) > LAYERS.get(own, 0)}
    assert upward == {("_run", "display")}


def test_importing_the_package_loads_no_slow_library():
    code = "import sys, bioreactor_mpc.controllers, bioreactor_mpc.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"control", "cvxpy", "matplotlib", "pandas", "scipy.optimize"} & set(loaded)


def arguments(function):
    """The signature without annotations; a trailing = marks an argument with a default."""
    bare = [
        item.replace(annotation=item.empty, default=item.empty if item.default is item.empty else 0)
        for item in inspect.signature(function).parameters.values()
        if item.name != "self" and not item.name.startswith("_")
    ]
    return str(inspect.Signature(bare)).replace("=0", "=")


def public_api():
    found = pkgutil.walk_packages(bioreactor_mpc.__path__, "bioreactor_mpc.")
    for path in ["bioreactor_mpc", *(item.name for item in found if "._" not in item.name)]:
        module = importlib.import_module(path)
        for name in module.__all__:
            item, full = getattr(module, name), f"{path}.{name}".removeprefix("bioreactor_mpc.")
            built = inspect.isclass(item) and "__init__" in vars(item)
            plain = inspect.isfunction(item) or (built and not getattr(item, "_is_protocol", 0))
            yield full + (arguments(item) if plain else "")
            for base in getattr(item, "__mro__", ()):
                if base.__module__.startswith("bioreactor_mpc"):
                    for key, member in vars(base).items():
                        if not key.startswith("_") and hasattr(member, "__get__"):
                            call = arguments(member) if inspect.isfunction(member) else ""
                            yield f"{full}.{key}{call}"


def test_the_public_names_are_the_promised_ones():
    promised = (ROOT / "tests" / "public_api.txt").read_text(encoding="utf-8").splitlines()
    assert set(public_api()) == set(promised)


def test_the_example_of_a_fifth_paper_needs_no_other_change(tmp_path):
    guide = (ROOT / "docs" / "adding-a-paper.md").read_text(encoding="utf-8")
    shutil.copytree(PACKAGE, tmp_path / "bioreactor_mpc")
    module = tmp_path / "bioreactor_mpc" / "papers" / "tank_level.py"
    module.write_text(re.search(r"```python\n(.*?)```", guide, re.S)[1], encoding="utf-8")
    command = [sys.executable, "-m", "bioreactor_mpc.cli", "reproduce", "tank-level", "--out", "."]
    subprocess.run(command, cwd=tmp_path, check=True)
    written = tmp_path / "tank-level"
    assert {path.name for path in written.iterdir()} == {"claims.json", "fig01.png", "step.csv"}
    (claim,) = json.loads((written / "claims.json").read_text(encoding="utf-8"))
    assert claim["verdict"] == "reproduced with assumptions"
