"""Results as the Markdown tables that the docs hold."""

import re
from pathlib import Path

import click

DOCS = Path(__file__).parents[1] / "docs"


def table(header, rows):
    lines = (header, ["---"] * len(header), *rows)
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def print_table(header, rows):
    print(table(header, rows), flush=True)


def signed(gain_db):
    """Formats a gain with its sign, and never as a negative zero."""
    return f"{round(gain_db, 2) + 0:+.2f}".replace("-", "−")


def rewrite_table(page, kind, benchmark, text):
    """Replaces the table below the mark `<!-- KIND: written by benchmarks.NAME -->` in the docs."""
    path = DOCS / page
    marked = rf"(<!-- {kind}: written by benchmarks.{benchmark} -->\n\n)(\|.*\n)*"
    rewritten, count = re.subn(marked, lambda match: match[1] + text, path.read_text("utf-8"))
    if count != 1:
        raise click.ClickException(f"{page} has lost the mark above its {kind} table.")
    path.write_text(rewritten, "utf-8")
