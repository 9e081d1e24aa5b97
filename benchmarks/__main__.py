"""`python -m benchmarks [NAME]...`"""

import ast
import os
import platform
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import click

from benchmarks import SKIPPED

FOLDER = Path(__file__).parent


def find_benchmarks(folder):
    """The modules with a `__main__` block, but for those that set `IS_BENCHMARK = False`."""
    sources = {
        ".".join(path.relative_to(folder).with_suffix("").parts): path.read_text("utf-8")
        for path in sorted(folder.rglob("[!_]*.py"))
    }
    return {
        name: ast.parse(source)
        for name, source in sources.items()
        if '\nif __name__ == "__main__":' in source and "\nIS_BENCHMARK = False" not in source
    }


def title_of(module):
    return (ast.get_docstring(module) or "").partition("\n")[0]


def missing_packages(module):
    names = [a.name for node in module.body if isinstance(node, ast.Import) for a in node.names]
    names += [node.module for node in module.body if isinstance(node, ast.ImportFrom)]
    return sorted({top for name in names if not find_spec(top := name.partition(".")[0])})


def hardware():
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory_gb = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{cores} cores of {model[1] if model else platform.machine()}, {memory_gb:.0f} GB, "
        f"{platform.system()}, Python {platform.python_version()}"
    )


def run(name, module):
    """In a process of its own, so that no benchmark warms or slows the next."""
    click.echo(f"\n## {name}\n\n{title_of(module)}\n")
    if missing := missing_packages(module):
        click.echo(f"Skipped: it needs {', '.join(missing)}. Install the `bench` dependency group.")
        return SKIPPED
    command = [sys.executable, "-m", f"benchmarks.{name}"]
    return subprocess.run(command, cwd=FOLDER.parent).returncode


@click.command()
@click.argument("names", nargs=-1, metavar="[NAME]...")
@click.option("--list", "only_list", is_flag=True, help="Name the benchmarks, and run none.")
def main(names, only_list):
    """Run the benchmark NAME, or else those whose names begin so, or all. Print their tables.

    Exits with 1 if one fails or misses its target. Time nothing on a busy machine.
    """
    found = find_benchmarks(FOLDER)
    if unknown := [name for name in names if not any(known.startswith(name) for known in found)]:
        raise click.UsageError(f"No benchmark {unknown[0]!r}. Choose from: {', '.join(found)}.")
    starts = tuple(name for name in names if name not in found) if names else ""
    chosen = {name: x for name, x in found.items() if name in names or name.startswith(starts)}
    if only_list:
        click.echo("\n".join(f"{name}: {title_of(module)}" for name, module in chosen.items()))
        return
    click.echo(f"Measured on {hardware()}.")
    codes = {name: run(name, module) for name, module in chosen.items()}
    skipped = [name for name, code in codes.items() if code == SKIPPED]
    if skipped:
        click.echo(f"\nSkipped: {', '.join(skipped)}.")
    if failed := [name for name, code in codes.items() if code not in (0, SKIPPED)]:
        raise click.ClickException(f"Failed or missed a target: {', '.join(failed)}.")


if __name__ == "__main__":
    main(prog_name="python -m benchmarks")
