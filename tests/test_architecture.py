"""The package keeps the promises of docs/architecture.md and docs/adding-a-paper.md."""

import ast
import functools
import graphlib
import importlib
import inspect
import json
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bioreactor_mpc

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "bioreactor_mpc"
LAYERS = [
    "solvers",
    "models",
    "simulation",
    "estimators",
    "controllers",
    "display",
    "lab_files",
    "identification",
    "papers",
    "_commands",
    "cli",
    "__init__",
]
RUN_PLOT = (("simulation", "_run"), ("display", "__init__"))


def parse(package):
    """Each module's syntax tree, under its path such as ``("models", "_model")``."""
    return {
        file.relative_to(package).with_suffix("").parts: ast.parse(file.read_text(encoding="utf-8"))
        for file in package.rglob("*.py")
    }


@functools.cache
def nodes(tree):
    kinds = ast.Import | ast.ImportFrom | ast.FunctionDef | ast.Name | ast.Attribute
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


def imports(modules):
    """Every (importer, imported) pair, those in functions and under TYPE_CHECKING included."""

    def find(*path):
        return next((found for found in (path, (*path, "__init__")) if found in modules), None)

    for own, tree in modules.items():
        for node in nodes(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (
                    *own[: len(own) - node.level],
                    *filter(None, (node.module or "").split(".")),
                )
                yield from ((own, find(*base, item.name) or find(*base)) for item in node.names)
            elif isinstance(node, ast.ImportFrom | ast.Import):
                assert "bioreactor_mpc" not in ast.unparse(node), f"{own}: import relatively"


def back_doors(modules):
    """Imports that enter a subpackage other than through its ``__init__``."""
    return {
        (own, to)
        for own, to in imports(modules)
        if (folder := to[:-2] if to[-1] == "__init__" else to[:-1]) != own[: len(folder)]
    }


def circle(modules):
    needs = {}
    for own, to in set(imports(modules)) - {RUN_PLOT}:
        needs.setdefault(own, set()).add(to)
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        return error.args[1]


def foreign_members(modules):
    """Uses of a private member that neither the user's subpackage nor one around it defines."""
    defined, used = {}, set()
    for own, tree in modules.items():
        names = defined.setdefault(own[:-1], set())
        for node in nodes(tree):
            if isinstance(node, ast.FunctionDef):
                names.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                names.add(node.id)
            elif isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr):
                if getattr(node.value, "id", None) == "self":
                    names.add(node.attr)
                else:
                    used.add((own, node.attr))
    return {
        (own, name)
        for own, name in used
        if not any(name in defined[own[:depth]] for depth in range(len(own) > 1, len(own)))
    }


MODULES = parse(PACKAGE)


def test_imports_run_one_way():
    def layer(module):
        return LAYERS.index(module[0]) if module[0] in LAYERS else -1

    assert {(own, to) for own, to in imports(MODULES) if layer(to) > layer(own)} == {RUN_PLOT}


@pytest.mark.parametrize("rule", [back_doors, circle, foreign_members])
def test_the_rules_between_subpackages_are_kept(rule):
    assert not rule(MODULES)


@pytest.mark.parametrize(
    ("rule", "code"),
    [
        (back_doors, "from ..models._model import Model"),
        (back_doors, "from ..controllers.linear import GPC"),
        (circle, "def late():\n    from ._study import Study"),
        (circle, "if TYPE_CHECKING:\n    from . import Study"),
        (foreign_members, "model._symbolic"),
    ],
)
def test_each_rule_notices_a_breach(rule, code):
    assert rule(MODULES | {("papers", "_claims"): ast.parse(code)}) != rule(MODULES)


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
            built = inspect.isclass(item) and inspect.isfunction(item.__init__)
            plain = inspect.isfunction(item) or (built and not getattr(item, "_is_protocol", 0))
            yield full + (arguments(item) if plain else "")
            for base in getattr(item, "__mro__", ()):
                if base.__module__.startswith("bioreactor_mpc"):
                    for key, member in vars(base).items():
                        if not key.startswith("_") and hasattr(member, "__get__"):
                            call = arguments(member) if inspect.isfunction(member) else ""
                            yield f"{full}.{key}{call}"


def parameters(line):
    """A line's positional arguments in order, and all of its arguments."""
    listed = line.partition("(")[2].removesuffix(")").replace(", /", "")
    positional = re.split(r"(?:^|, )\*", listed)[0]
    return re.findall(r"\w+", positional), set(listed.split(", ")) - {"", "*"}


def test_every_promised_call_still_works_and_every_export_is_promised():
    promised = (ROOT / "tests" / "public_api.txt").read_text(encoding="utf-8").splitlines()
    present = {line.partition("(")[0]: line for line in public_api()}
    assert not set(present.values()) - set(promised)
    for line in promised:
        (order, old), (now, new) = parameters(line), parameters(present[line.partition("(")[0]])
        assert now[: len(order)] == order, line
        assert all(name in new or f"{name}=" in new for name in old), line
        assert "(" not in line or all(name[-1] == "=" or name[0] == "*" for name in new - old), line


def fifth_paper():
    guide = (ROOT / "docs" / "adding-a-paper.md").read_text(encoding="utf-8")
    return re.search(r"```python\n(.*?)```", guide, re.S)[1]


def test_a_reader_can_reproduce_a_paper_with_public_names_alone():
    assert not re.search(r"\W_[a-z]", fifth_paper())
    exec(fifth_paper(), notebook := {"__name__": "__main__"})
    study = notebook["TankLevel"]()
    assert study.check().tally()["passed"] == 1
    assert "`gain`" in study.survey(24, workers=1).table().rows[0][-1]


def test_the_example_of_a_fifth_paper_needs_no_other_change(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "bioreactor_mpc")
    module = tmp_path / "bioreactor_mpc" / "papers" / "tank_level.py"
    module.write_text(fifth_paper(), encoding="utf-8")
    command = [sys.executable, "-m", "bioreactor_mpc.cli", "reproduce", "tank-level", "--out", "."]
    subprocess.run(command, cwd=tmp_path, check=True)
    written = tmp_path / "tank-level"
    assert {path.name for path in written.iterdir()} == {"claims.json", "fig01.png", "step.csv"}
    (claim,) = json.loads((written / "claims.json").read_text(encoding="utf-8"))
    assert claim["verdict"] == "reproduced with assumptions"
