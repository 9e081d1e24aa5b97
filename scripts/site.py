"""Builds the manual into site/: `make docs`.

The site has the repository's layout, so that a link works in both. Zensical takes one folder of
pages, so they are gathered in a temporary one.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from griffe import Extension

ROOT = Path(__file__).parents[1]
CONFIG = ROOT / "zensical.toml"
PAGES = ("*.md", "docs/*.md", "catalogs/*.md", "plugins/*/*.md")


def build(site: Path, root: Path = ROOT) -> None:
    """Builds the site of the pages under `root`, and exits if a link or the navigation is wrong."""
    pages = [page.relative_to(root) for pattern in PAGES for page in root.glob(pattern)]
    project = tomllib.loads((root / CONFIG.name).read_text("utf-8"))["project"]
    if strays := {page.as_posix() for page in pages} ^ set(pages_in(project["nav"])):
        sys.exit(f"The pages and the nav of {CONFIG.name} differ in: {', '.join(sorted(strays))}")
    with TemporaryDirectory() as scratch:
        config = shutil.copy(root / CONFIG.name, scratch)
        for page in pages:
            copy_page(page, root, Path(scratch, project["docs_dir"]))
        command = [sys.executable, "-m", "zensical", "build", "--strict", "--config-file", config]
        if status := subprocess.run(command, cwd=ROOT).returncode:
            sys.exit(status)
        shutil.rmtree(site, ignore_errors=True)
        shutil.move(Path(scratch, "site"), site)
    inline_search_worker(site)


def pages_in(nav: str | list | dict) -> Iterator[str]:
    """Yields the pages that the navigation lists, at any depth."""
    if isinstance(nav, str):
        yield nav
        return
    for entry in nav.values() if isinstance(nav, dict) else nav:
        yield from pages_in(entry)


def copy_page(page: Path, root: Path, folder: Path) -> None:
    """Copies a page, and the pictures and other files that it links to."""
    markdown = (root / page).read_text("utf-8")
    # A second word after a fence tells the tests how to run it.
    markdown = re.sub(r"^```sh \w+$", "```sh", markdown, flags=re.MULTILINE)
    (folder / page).parent.mkdir(parents=True, exist_ok=True)
    (folder / page).write_text(markdown, "utf-8")
    for target in re.findall(r"\]\(([^):#]+)[#)]", markdown):
        file = Path(os.path.normpath(page.parent / target))
        if not (root / file).is_file():
            sys.exit(f"{page} links to {target}, which is no file.")
        if file.suffix != ".md":
            (folder / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(root / file, folder / file)


def inline_search_worker(site: Path) -> None:
    """Gives search its worker as text, since a page on a disk can start none by its address."""
    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    (site / "assets/iframe-worker.js").write_text(
        "window.Worker = class extends Worker { constructor() { super(URL.createObjectURL("
        f"new Blob([{json.dumps(worker.read_text('utf-8'))}]))) }} }}\n",
        "utf-8",
    )


class FencedExamples(Extension):
    """Fences a docstring's `>>>`, which Markdown would take for a quotation."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            example = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)
            obj.docstring.value = example.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)


if __name__ == "__main__":
    build(ROOT / "site")
