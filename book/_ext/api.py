"""The ``public-api`` directive: everything in a module's ``__all__``, from its docstrings."""

from __future__ import annotations

import importlib
import inspect
import pkgutil
import re
from collections.abc import Iterator
from enum import Enum
from typing import Any, ClassVar, Protocol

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
    for public in sorted(module.__all__, key=lambda public: _place(getattr(module, public))):
        item = getattr(module, public)
        if inspect.isclass(item) and issubclass(item, Exception):
            yield f".. autoexception:: {public}\n   :show-inheritance:"
        elif inspect.isclass(item):
            yield f".. autoclass:: {public}\n   :members:"
        elif callable(item):
            yield f".. autofunction:: {public}"
        else:
            yield f".. py:data:: {public}\n\n   ``{item!r}``"


def _place(item: Any) -> int:
    """Functions, then classes, then errors."""
    return 1 + issubclass(item, Exception) if inspect.isclass(item) else 0


def _signature(
    app: Sphinx, what: str, name: str, item: Any, options: Any, signature: str | None, returns: Any
) -> tuple[str, Any]:
    """None for a class that a user does not call, such as a protocol or the result of a fit."""
    text = signature or ""
    if what == "class" and (
        Protocol in item.__bases__ or issubclass(item, Enum) or re.search(r"[( ]_\w", text)
    ):
        return "", None
    return text.replace("<factory>", "..."), returns


def _skip_tuple_field(app: Sphinx, what: str, name: str, item: Any, *rest: Any) -> bool | None:
    return True if str(item.__doc__).startswith("Alias for field number") else None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-skip-member", _skip_tuple_field)
    app.add_directive("public-api", _PublicAPI)
