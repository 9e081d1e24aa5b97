"""Writes a new plugin package from the files in `template/`."""

from importlib.util import find_spec
from pathlib import Path
from string import Template

from srstac.errors import UsageError, WriteError
from srstac.plugin.hooks import INTERFACE_VERSION
from srstac.plugin.registry import discover, name_fault

TEMPLATE = Path(__file__).with_name("template")


def write_plugin(name: str, folder: Path | None = None) -> Path:
    """Writes the package of a new method, and returns its folder, by default a new one here.

    No file is ever replaced.
    """
    if fault := name_fault(name):
        raise UsageError(fault)
    package = f"srstac_{name.replace('-', '_')}"
    distribution = f"srstac-{name.replace('_', '-')}"
    if name in discover().methods or find_spec(package):
        raise UsageError(f"The name {name!r} is taken by an installed plugin. Choose another.")
    folder = folder or Path(distribution)
    fields = {"name": name, "package": package, "distribution": distribution}
    paths = {
        "pyproject.toml": folder / "pyproject.toml",
        "README.md": folder / "README.md",
        "method.py": folder / package / "__init__.py",
        "test_method.py": folder / "tests" / "test_method.py",
    }
    advice = "Choose another folder (--out)."
    written = []
    try:
        if taken := [path for path in paths.values() if path.exists() or path.is_symlink()]:
            raise UsageError(f"{taken[0]} exists, and is left as it is. {advice}")
        for source, path in paths.items():
            template = Template((TEMPLATE / f"{source}.tmpl").read_text("utf-8"))
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("x", encoding="utf-8") as file:
                written.append(path)
                file.write(template.substitute(fields, interface=INTERFACE_VERSION))
    except OSError as error:
        for path in written:  # or they would stand in the way of a second try
            path.unlink()
        raise WriteError(
            f"Cannot write {error.filename or folder}: {error.strerror}. {advice}"
        ) from error
    return folder
