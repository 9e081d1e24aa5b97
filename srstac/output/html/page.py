"""`report`: what of an output folder fits into its page, and the one file that holds it."""

import base64
import hashlib
import json
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from srstac.catalog.search import names
from srstac.cores import reader_threads
from srstac.errors import ReadError, UsageError
from srstac.io import file_at
from srstac.io.folder import Folder
from srstac.output.catalog import read_comparisons
from srstac.output.html.charts import PLOT_HEIGHT, PLOT_WIDTH, thumbnail_uri
from srstac.output.html.frames import MOST_FRAMES, SourceReader
from srstac.output.html.scenes import SceneView, make_scene
from srstac.output.html.series import make_series
from srstac.output.html.views import Group, ResultView, group
from srstac.output.reading import entry_of, find_items, read_record
from srstac.progress import counted
from srstac.quality.findings import findings
from srstac.schema import Comparison, Finding

logger = logging.getLogger(__name__)

FILE = "report.html"

# These limits keep a page small; see docs/report.md. No measurement is on record.
MOST_SCENES = 8
ENOUGH_BYTES = 8 * 2**20  # no scene is added to a page that has this much of pictures
MOST_CARDS = 600
CARD_PX = 160
MOST_CHARACTERS = 500
MOST_CREDITS = 8

CREDITS = {
    "sentinel": "Contains modified Copernicus Sentinel data.",
    "landsat": "Landsat imagery courtesy of the U.S. Geological Survey.",
}


def report(
    place: str | Path,
    out: str | Path | None = None,
    *,
    ids: str | Sequence[str] | None = None,
    fetch: bool = False,
) -> str:
    """Shows an output's results on one HTML page that opens offline.

    Args:
        place: The output, or one collection or item in it.
        out: The page. By default it is report.html there.
        ids: Only these results.
        fetch: Reads the dates that were used or left out from a source on the network too, to
            show each. A source on this machine is always read.

    Returns:
        The page's path or URL.

    >>> _ = srstac.run(SAMPLE, "sharp", bands="swir16", method="bicubic")
    >>> srstac.report("sharp").endswith("sharp/report.html")
    True
    """
    folder = entry_of(place)[0]
    destination, name = _destination(folder, out)
    problems: list[str] = []
    results = _results(place, names(ids), problems)
    comparisons: list[Comparison] = []
    try:
        comparisons = read_comparisons(folder)
    except ReadError as error:
        problems.append(str(error))
    scenes = _scenes(group(results, comparisons), folder, SourceReader(fetch), problems)
    if not scenes:
        raise ReadError(problems[0])
    for problem in problems:
        logger.warning("%s", problem)
    is_complete = len({shown.id for scene in scenes for shown in scene.results}) == len(results)
    problems = [problem.replace(f"{folder}/", "") for problem in problems]  # pages get passed on
    sheet = None if is_complete else make_sheet(results, scenes)
    page = render_page(results, scenes, sheet, problems)
    destination.write(name, page.encode(errors="replace"))
    return destination.href(name)


def _destination(folder: Folder, out: str | Path | None) -> tuple[Folder, str]:
    """Returns the page's folder and file name."""
    if str(out or folder).startswith(("http://", "https://")):
        raise UsageError(
            "The page cannot be written to a web address. Name a file as the output (--out)."
        )
    if out and not str(out).lower().endswith((".html", ".htm")):
        raise UsageError(
            f"{out} is not the name of a page. As the output (--out), give a file such as {FILE}."
        )
    return file_at(out) if out else (folder, FILE)


def _results(place: str | Path, ids: Sequence[str], problems: list[str]) -> list[ResultView]:
    """Reads the results with these ids, or all. Damaged ones are noted in `problems`."""
    items = {item.id: item for item in find_items(place)}
    if missing := [name for name in ids if name not in items]:
        some = ", ".join(list(items)[:5])
        raise UsageError(f"{place} has no result {missing[0]!r}. Give an id such as: {some}.")
    results = []
    for name in dict.fromkeys(ids or items):
        try:
            results.append(ResultView(items[name], read_record(items[name])))
        except ReadError as error:
            problems.append(f"Left out: {error}")
    return results


def _scenes(
    groups: Sequence[Group], folder: Folder, sources: SourceReader, problems: list[str]
) -> list[SceneView]:
    """Makes scenes until the page is full. Unreadable ones are noted in `problems`."""
    scenes: list[SceneView] = []
    for each in groups:
        if len(scenes) == MOST_SCENES or sum(scene.size for scene in scenes) > ENOUGH_BYTES:
            break
        try:
            if each.is_series:
                scenes.append(make_series(each, sources, problems))
            else:
                scenes.append(make_scene(each, folder, sources))
        except ReadError as error:
            problems.append(f"Left out: {error}")
    return scenes


@dataclass(frozen=True)
class Card:
    result: ResultView
    gain: Finding
    uri: str | None
    scene: int | None  # from 1, if it is shown in detail


@dataclass(frozen=True)
class ContactSheet:
    """A summary of all results, for a page that cannot show each in detail."""

    verdict: str
    warnings: list[str]
    cards: list[Card]


def make_sheet(results: Sequence[ResultView], scenes: Sequence[SceneView]) -> ContactSheet:
    numbers = {shown.id: n for n, scene in enumerate(scenes, 1) for shown in scene.results}

    def card(result: ResultView) -> Card:
        uri = thumbnail_uri(result.item, CARD_PX)
        return Card(result, findings(result.record)[0], uri, numbers.get(result.id))

    shown = sorted(results, key=_by_time_and_place)[:MOST_CARDS]
    cards = list(reader_threads().map(card, shown))
    return ContactSheet(_verdict(results), _warnings(results), cards)


def _warnings(results: Sequence[ResultView]) -> list[str]:
    """Sums up the results' warnings, the commonest first.

    Those that differ only in their figures count as one.
    """
    kinds = defaultdict(list)
    for result in results:
        alike = {re.sub(r"[-+\d.]+", "", text): text for text in result.record.warnings}
        for kind, text in alike.items():
            kinds[kind].append(text)
    lines = []
    for texts in sorted(kinds.values(), key=len, reverse=True):
        start = f"In {len(texts)} of them"
        if len(set(texts)) > 1:
            start += ", such as"
        lines.append(f"{start}: {texts[0]}")
    return lines


def _by_time_and_place(result: ResultView) -> tuple[list[float], float, float]:
    west, _, _, north = result.item.bbox or (0, 0, 0, 0)
    return [time.timestamp() for time in result.times[:1]], -north, west


def _verdict(results: Sequence[ResultView]) -> str:
    """Sums up how the results' gains are rated."""
    counts = Counter(findings(result.record)[0].verdict for result in results)
    rated = [f"{name} in {counts[name]}" for name in ("good", "fair", "poor") if counts[name]]
    if not rated:
        return "The gain could be checked in none of them."
    if counts["unknown"]:
        rated.append(f"not checked in {counts['unknown']}")
    return f"The gain is {', '.join(rated)}."


def render_page(
    results: Sequence[ResultView],
    scenes: Sequence[SceneView],
    sheet: ContactSheet | None,
    problems: Sequence[str],
) -> str:
    style = _joined("page.css", "figures.css", "viewer.css", "controls.css")
    script = _joined("planes.js", "viewer.js", "probe.js", "series.js", "page.js")
    templates = Environment(
        loader=PackageLoader("srstac.output.html"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"brief": _brief, "counted": counted}
    templates.globals |= {"PLOT_SIZE": (PLOT_WIDTH, PLOT_HEIGHT), "MOST_FRAMES": MOST_FRAMES}
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}  # and keys in their order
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
    """Returns the package's static files of these names as one text."""
    folder = files("srstac.output.html") / "static"
    return Markup("\n".join((folder / name).read_text("utf-8") for name in names))


def _digest(source: str) -> str:
    """Returns the hash by which a content security policy allows an inline script or style."""
    return f"sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}"


def _credits(results: Sequence[ResultView]) -> Iterator[str]:
    for result in results:
        yield from (text for name, text in CREDITS.items() if name in result.sensor.lower())
    for result in results:
        if description := result.item.properties.get("description"):
            yield _brief(description)


def _brief(value: Any) -> str:
    """Returns a value as text, cut short if it is long."""
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= MOST_CHARACTERS else f"{text[:MOST_CHARACTERS]}…"
