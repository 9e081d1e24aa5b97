"""From an output folder to its page: what fits into it, and where it goes."""

import logging
from collections.abc import Sequence
from pathlib import Path

from srstac.errors import ReadError, UsageError
from srstac.publish.comparisons import Comparison, read_comparisons
from srstac.publish.reading import find_items, read_record
from srstac.report.groups import Group, group
from srstac.report.page import render_page
from srstac.report.results import Result
from srstac.report.scenes import Scene, make_scene
from srstac.report.sheet import make_sheet
from srstac.storage import Folder, file_at, folder_at

logger = logging.getLogger(__name__)

FILE = "report.html"
MOST_SCENES = 8
ENOUGH_BYTES = 12 * 2**20  # no scene is added to a page that has this much of pictures


def write_report(place: str | Path, out: str | Path | None = None, ids: Sequence[str] = ()) -> str:
    """Writes the page for the results at `place`, or those of `ids`, and returns its address."""
    folder = file_at(place)[0] if str(place).endswith(".json") else folder_at(place)
    destination, name = _destination(folder, out)
    problems: list[str] = []
    results = _results(place, ids, problems)
    comparisons: list[Comparison] = []
    try:
        comparisons = read_comparisons(folder)
    except ReadError as error:
        problems.append(str(error))
    scenes = _scenes(group(results, comparisons), folder, problems)
    if not scenes:
        raise ReadError(problems[0])
    for problem in problems:
        logger.warning("%s", problem)
    is_complete = len({shown.id for scene in scenes for shown in scene.results}) == len(results)
    problems = [problem.replace(f"{folder}/", "") for problem in problems]  # pages get passed on
    page = render_page(
        results, scenes, None if is_complete else make_sheet(results, scenes), problems
    )
    destination.write(name, page.encode(errors="replace"))
    return destination.href(name)


def _destination(folder: Folder, out: str | Path | None) -> tuple[Folder, str]:
    if str(out or folder).startswith(("http://", "https://")):
        raise UsageError("The page cannot be written to a web address. Name a file with --out.")
    if out and not str(out).lower().endswith((".html", ".htm")):
        raise UsageError(f"{out} is not the name of a page. Give --out a file such as {FILE}.")
    return file_at(out) if out else (folder, FILE)


def _results(place: str | Path, ids: Sequence[str], problems: list[str]) -> list[Result]:
    items = {item.id: item for item in find_items(place)}
    if missing := [name for name in ids if name not in items]:
        some = ", ".join(list(items)[:5])
        raise UsageError(f"{place} has no result {missing[0]!r}. Give an id such as: {some}.")
    results = []
    for name in dict.fromkeys(ids or items):
        try:
            results.append(Result(items[name], read_record(items[name])))
        except ReadError as error:
            problems.append(f"Left out: {error}")
    return results


def _scenes(groups: Sequence[Group], folder: Folder, problems: list[str]) -> list[Scene]:
    scenes: list[Scene] = []
    for each in groups:
        if len(scenes) == MOST_SCENES or sum(scene.size for scene in scenes) > ENOUGH_BYTES:
            break
        try:
            scenes.append(make_scene(each, folder))
        except ReadError as error:
            problems.append(f"Left out: {error}")
    return scenes
