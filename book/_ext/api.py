"""The ``public-api`` directive: everything in a module's ``__all__``, from its docstrings."""

from __future__ import annotations

import importlib
import inspect
import pkgutil
from collections.abc import Iterator
from typing import ClassVar

from docutils import nodes
from docutils.parsers.rst import directives
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from sphinx.util.typing import OptionSpec


class _PublicAPI(SphinxDirective):
    """With ``:submodules:``, also each public module in the package, as there is one a paper."""

    required_arguments = 1
    option_spec: ClassVar[OptionSpec] = {"submodules": directives.flag}

    def run(self) -> list[nodes.Node]:
        names = [package := self.arguments[0]]
        if "submodules" in self.options:
            found = pkgutil.iter_modules(importlib.import_module(package).__path__)
            names += [f"{package}.{item.name}" for item in found if not item.name.startswith("_")]
        return self.parse_text_to_nodes("\n\n".join(part for name in names for part in _rst(name)))


def _rst(name: str) -> Iterator[str]:
    module = importlib.import_module(name)
    yield f".. rubric:: ``{name}``"
    yield f".. automodule:: {name}"
    for public in module.__all__:
        item = getattr(module, public)
        if inspect.isclass(item) and issubclass(item, Exception):
            yield f".. autoexception:: {public}\n   :show-inheritance:"
        elif inspect.isclass(item):
            yield f".. autoclass:: {public}\n   :members:"
        elif callable(item):
            yield f".. autofunction:: {public}"
        else:
            yield f".. py:data:: {public}\n\n   ``{item!r}``"


def setup(app: Sphinx) -> None:
    app.add_directive("public-api", _PublicAPI)
