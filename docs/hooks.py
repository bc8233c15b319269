"""What MkDocs takes from the package, and the mathematics that it typesets.

Run this file to write the table of statuses again, after a change to `Status`.
"""

import html
import importlib
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.plugins import get_plugin_logger

import jaxhomotopy as jh
from jaxhomotopy._status import members

log = get_plugin_logger(__name__)

MATHEMATICS = re.compile(
    r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL
)
STATUSES = Path(__file__).with_name("statuses.md")
TOP_LEVEL = {
    name: value
    for name, value in vars(jh).items()
    if callable(value) and name[0] != "_"
}


class AsImported(griffe.Extension):
    """Show the API as Python sees it, where reading the source alone would mislead."""

    def on_package(self, *, pkg, **_):
        # Otherwise a function is mistaken for the module of the same name.
        for name, value in TOP_LEVEL.items():
            pkg.set_member(name, griffe.Alias(name, f"{value.__module__}.{name}"))


def on_page_markdown(markdown, page, **_):
    """Check that the API page and the table of statuses agree with the package."""
    if page.file.src_uri == "api.md":
        listed = re.findall(r"^::: (\S+)", markdown, re.MULTILINE)
        for name in sorted(set(public_names()) - set(listed)):
            log.warning(f"{name} is public, but api.md leaves it out.")
    if page.file.src_uri == STATUSES.name and markdown != with_statuses(markdown):
        log.warning("The table of statuses is out of date. Run `python docs/hooks.py`.")
    return markdown


def with_statuses(markdown):
    """The page of statuses, with today's table after its last comment."""
    rows = (
        f"| `{name}` | {message or 'The result is certified as optimal.'} |\n"
        for name, message in members()
    )
    text = markdown.rpartition("-->")[0]
    return f"{text}-->\n\n| Status | Cause and remedy |\n|---|---|\n{''.join(rows)}"


def public_names():
    for module in (jh.bases, jh.criteria, jh.nn, jh.operators, jh.streaming):
        yield from (f"{module.__name__}.{name}" for name in module.__all__)
    for extra in ("jaxhomotopy.plot", "jaxhomotopy.sklearn"):
        yield from (
            f"{extra}.{name}" for name in importlib.import_module(extra).__all__
        )
    yield from (f"jaxhomotopy.{name}" for name in TOP_LEVEL)


def on_page_content(content, page, **_):
    """Turn LaTeX into MathML, which browsers draw with no script and no download."""

    def typeset(match):
        tag, latex = match[1], html.unescape(match[2])
        latex = re.sub(
            r"\\arg\s*\\min", r"\\operatorname*{argmin}", latex
        )  # it lacks \arg
        if tag == "div":  # otherwise the variables are set beside "min", not below it
            latex = latex.replace(r"\min_", r"\min\limits_")
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := re.findall(r"\\[A-Za-z]+", mathml):
            log.warning(f"{page.file.src_uri}: cannot typeset {unknown} in {latex}")
        # As an operator, the bar of an absolute value is spaced like a relation.
        mathml = mathml.replace('<mo stretchy="false">&#x0007C;</mo>', "<mi>|</mi>")
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return MATHEMATICS.sub(typeset, content)


if __name__ == "__main__":
    STATUSES.write_text(with_statuses(STATUSES.read_text("utf-8")), "utf-8")
