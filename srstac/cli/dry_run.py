"""What a run would read and write, without doing it."""

import json
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click

from srstac.cli.console import table
from srstac.progress import counted

if TYPE_CHECKING:
    import xarray as xr

    from srstac.engine.settings import Job, Settings
    from srstac.stack.partition import Partition


def print_plan(
    recipe: "Settings",
    pieces: "Sequence[Partition]",
    load: "Callable[[Partition], xr.Dataset]",
    as_json: bool,
) -> None:
    if any(piece.name for piece in pieces):
        _print_pieces(pieces, as_json)
    elif as_json:
        click.echo(json.dumps(_plan(recipe.request(load(pieces[0]))), indent=2))
    else:
        _print_frames(_plan(recipe.request(load(pieces[0]))))


def _print_pieces(pieces: "Sequence[Partition]", as_json: bool) -> None:
    """Choosing the frames of each would take long, so only their candidates are named."""
    if as_json:
        listed = [{"name": p.name, "items": [item.id for item in p.items]} for p in pieces]
        click.echo(json.dumps({"outputs": listed}, indent=2))
        return
    click.echo(table(("output", "from"), [(p.name, counted(len(p.items), "item")) for p in pieces]))
    click.echo(f"\nWrites up to {counted(len(pieces), 'item')}, in a collection.")


def _print_frames(plan: dict[str, Any]) -> None:
    rows = [
        (
            frame["id"],
            frame["datetime"][:16].replace("T", " "),
            f"{frame['clear']:.0%}",
            ", ".join(_notes(frame, plan["reference"])),
        )
        for frame in plan["frames"]
    ]
    click.echo(table(("frame", "time (UTC)", "clear", ""), rows))
    if plan["dropped"]:
        click.echo("\n" + table(("left out", "why"), list(plan["dropped"].items())))
    height, width = plan["output_shape"]
    click.echo(
        f"\nReads {counted(len(rows), 'frame')} of {counted(len(plan['bands']), 'band')}: "
        f"{plan['bytes_to_read'] / 1e6:,.1f} MB before compression, and their masks.\n"
        f"Writes {width:,} × {height:,} pixels a band."
    )


def _plan(request: "Job") -> dict[str, Any]:
    stack, metadata = request.stack, request.metadata
    shape = max(stack[name].shape[1:] for name in request.bands)
    times = stack["time"].values.astype("datetime64[s]")
    return {
        "frames": [
            {
                "id": str(name),
                "datetime": f"{time}Z",
                "clear": round(float(clear), 4),
                "items": metadata.frames[name].items,
            }
            for name, time, clear in zip(stack["id"].values, times, stack["clear"], strict=True)
        ],
        "reference": metadata.reference,
        "dropped": metadata.dropped,
        "bands": [str(name) for name in stack.data_vars],
        "output_shape": [n * request.scale for n in shape],
        "method": request.method.name,
        "bytes_to_read": sum(band.encoding.get("bytes_to_read", 0) for band in stack.values()),
        "warnings": metadata.warnings,
    }


def _notes(frame: dict[str, Any], reference: str | None) -> list[str]:
    mosaic = [f"mosaic of {len(frame['items'])}"] if len(frame["items"]) > 1 else []
    return ["reference"] * (frame["id"] == reference) + mosaic
