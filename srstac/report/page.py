"""Fills the templates, and joins them with their style and script into one file."""

import base64
import hashlib
import json
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from srstac.report.charts import PLOT_HEIGHT, PLOT_WIDTH
from srstac.report.results import Result
from srstac.report.scenes import Scene
from srstac.report.sheet import Sheet

MOST_CHARACTERS = 500
MOST_CREDITS = 8
CREDITS = {
    "sentinel": "Contains modified Copernicus Sentinel data.",
    "landsat": "Landsat imagery courtesy of the U.S. Geological Survey.",
}


def render_page(
    results: Sequence[Result], scenes: Sequence[Scene], sheet: Sheet | None, problems: Sequence[str]
) -> str:
    style = _joined("page.css", "figures.css", "viewer.css")
    script = _joined("viewer.js", "page.js")
    templates = Environment(
        loader=PackageLoader("srstac.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"brief": _brief, "counted": _counted}
    templates.globals["PLOT_SIZE"] = PLOT_WIDTH, PLOT_HEIGHT
    return templates.get_template("page.html").render(
        # Should any text ever slip through as markup, it can neither run nor fetch.
        policy=(
            f"default-src 'none'; img-src data:; style-src '{_digest(style)}'; "
            f"script-src '{_digest(script)}'; base-uri 'none'; form-action 'none'"
        ),
        style=style,
        script=script,
        total=len(results),
        scenes=scenes,
        sheet=sheet,
        problems=problems,
        credits=list(dict.fromkeys(_credits(results)))[:MOST_CREDITS],
        version=version("srstac"),
    )


def _joined(*names: str) -> Markup:
    folder = files("srstac.report") / "static"
    return Markup("\n".join((folder / name).read_text("utf-8") for name in names))


def _digest(source: str) -> str:
    return f"sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}"


def _credits(results: Sequence[Result]) -> Iterator[str]:
    for result in results:
        yield from (text for name, text in CREDITS.items() if name in result.sensor.lower())
    for result in results:
        if description := result.item.properties.get("description"):
            yield _brief(description)


def _brief(value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= MOST_CHARACTERS else f"{text[:MOST_CHARACTERS]}…"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
