"""What MkDocs takes from the package, and the mathematics that it typesets."""

import html
import importlib
import re

from latex2mathml.converter import convert
from mkdocs.plugins import get_plugin_logger

import jaxhomotopy as jh
from jaxhomotopy._problems.summary import members

log = get_plugin_logger(__name__)

MATHEMATICS = re.compile(
    r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL
)


def on_page_markdown(markdown, page, **_):
    """Fill in the table of statuses, and check that the API page is complete."""
    if page.file.src_uri == "api.md":
        listed = re.findall(r"^::: (\S+)", markdown, re.MULTILINE)
        for name in sorted(set(public_names()) - set(listed)):
            log.warning(f"{name} is public, but api.md leaves it out.")
    rows = (
        f"| `{name}` | {message or 'The result passed the KKT check.'} |"
        for name, message in members()
    )
    table = "\n".join(["| Status | Cause and remedy |", "|---|---|", *rows])
    return markdown.replace("<!-- statuses -->", table)


def public_names():
    for module in (jh.bases, jh.criteria, jh.nn, jh.streaming):
        yield from (f"{module.__name__}.{name}" for name in module.__all__)
    for extra in ("jaxhomotopy.plot", "jaxhomotopy.sklearn"):
        yield from (
            f"{extra}.{name}" for name in importlib.import_module(extra).__all__
        )
    for name, value in vars(jh).items():
        if callable(value) and not name.startswith("_"):
            yield f"jaxhomotopy.{name}"


def on_page_content(content, page, **_):
    """Turn LaTeX into MathML, which browsers draw with no script and no download."""

    def typeset(match):
        tag, latex = match[1], html.unescape(match[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := re.findall(r"\\[A-Za-z]+", mathml):
            log.warning(f"{page.file.src_uri}: cannot typeset {unknown} in {latex}")
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return MATHEMATICS.sub(typeset, content)
