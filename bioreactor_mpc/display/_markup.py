"""Keeping text as text where a notebook or the site reads Markdown, HTML and maths."""

from __future__ import annotations

import re

#: What nobody writes by accident, and then the single signs that Markdown would act on.
_PIECES = re.compile(
    r"""
      (?P<code>(?<![`}]) (?P<ticks>`+) [^`]+ (?P=ticks) (?!`))
    | (?P<maths>(?<!\$) \$ (?![\s/)\],;]) (?:(?!<[\w/!][^<>$]*>)[^$])+ (?<![\s(\[/\\]) \$ (?![\d$]))
    | (?<![^\s(\[]) (?P<stars>\*{1,3}) (?P<stressed>[^\s*](?:.*?[^\s*])??) (?P=stars) (?![\w*])
    | (?<!!) \[ (?P<words>[^\[\]]+) \]
      (?P<target>\( (?:https?://[^\s()<>]+ | [\w./-]+\.(?:ipynb|md|html) (?:\#[\w-]+)?) \))
    | (?P<mark>[`*~] | (?<![^\W_])_ | _(?![^\W_]) | \](?=\() | \[(?=\^))
    | \\?\$ | \\ | <(?=\S) | &(?=\#?\w+;)
    """,
    re.VERBOSE,
)


class Markup(str):
    """Markdown and HTML of the package's own, which a `Table` passes on as it is."""

    __slots__ = ()


def markdown(text: str) -> str:
    """Markdown that shows the text as written, but for its maths, code, emphasis and links."""
    return _PIECES.sub(_piece, text)


def no_maths(html: str) -> str:
    """Give each sign that could open maths an element of its own, so that none finds a partner."""
    return re.sub(r"[$\\]", lambda sign: f"<span>&#{ord(sign[0])};</span>", html)


def _piece(found: re.Match[str]) -> str:
    text = found[0]
    if found["code"] or (found["maths"] and text.count("{") == text.count("}")):
        return text
    if found["maths"]:
        return no_maths("$") + markdown(text[1:])
    if found["stars"]:
        return found["stars"] + markdown(found["stressed"]) + found["stars"]
    if found["target"]:
        return f"[{markdown(found['words'])}]{found['target']}"
    if found["mark"]:
        return f"\\{text}"
    return {"<": "&lt;", "&": "&amp;"}.get(text) or no_maths(text[-1])
