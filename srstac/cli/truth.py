"""The options that name and describe a truth."""

from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from srstac.cli.selection import Command, scaling

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Truth:
    place: str
    bands: str | None
    radiometry: tuple[float, float] | None
    nodata: float | None
    match_light: bool
    register: bool

    def open(self, like: "xr.Dataset") -> "xr.Dataset":
        from srstac.catalog.searching import names
        from srstac.evaluation import open_truth

        bands = names(self.bands)
        return open_truth(
            self.place, like, bands=bands, radiometry=self.radiometry, nodata=self.nodata
        )


_OPTIONS = [
    click.option(
        "--truth", metavar="FILE_OR_ITEM",
        help="An image of the same ground, at least as fine as the result and on any grid.",
    ),
    click.option(
        "--truth-bands", metavar="NAME,...", help="The names of that file's bands, in order."
    ),
    click.option(
        "--truth-radiometry", type=scaling, metavar="SCALE,OFFSET",
        help="Its value = stored × scale + offset. [default: as it declares]",
    ),
    click.option("--truth-nodata", type=float, metavar="N", help="Its stored value for no data."),
    click.option("--match-light", is_flag=True, help="Give it the result's mean and contrast."),
    click.option(
        "--register/--no-register", default=True,
        help="Take out a shift between it and the result. [default: register]",
    ),
]  # fmt: skip


def truth_options(command: Command) -> Command:
    """Passes them as the one argument `truth`, which is None without --truth."""

    @wraps(command)
    def bundled(
        *args: Any, truth: str | None, match_light: bool, register: bool, **values: Any
    ) -> Any:
        hints = {key: values.pop(f"truth_{key}") for key in ("bands", "radiometry", "nodata")}
        if truth is not None:
            given = Truth(truth, match_light=match_light, register=register, **hints)
            return command(*args, truth=given, **values)
        if match_light or not register or any(hint is not None for hint in hints.values()):
            raise click.UsageError("These options describe a truth. Name it with --truth.")
        return command(*args, truth=None, **values)

    decorated: Command = bundled
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated
