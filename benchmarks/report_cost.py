"""Time, peak memory and page size of `srstac compare` and `srstac report` on large input.

python -m benchmarks.report_cost
"""

import json
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks.scale.input import catalog_of, command_cost
from benchmarks.tables import print_table

SIZES_PX, ITEMS = (1536, 4860), 1000
DATES = (12, 120)


def multiply(folder):
    """Lists the first result many times over, each time as if it were made of another frame."""
    catalog = json.loads((folder / "catalog.json").read_text())
    path = folder / next(link["href"] for link in catalog["links"] if link["rel"] == "item")
    item, catalog["links"] = json.loads(path.read_text()), []
    for number in range(ITEMS):
        item["id"] = f"copy-{number}"
        item["properties"]["srstac:frames"][0]["hrefs"] = [item["id"]]
        path.with_name(f"{number}.json").write_text(json.dumps(item))
        catalog["links"].append({"rel": "item", "href": f"./{path.parent.name}/{number}.json"})
    (folder / "catalog.json").write_text(json.dumps(catalog))


def lengthen(folder, count):
    """Lists the dates of a series over and over, five days apart, until it has so many."""
    (path,) = folder.glob("*/collection.json")
    collection = json.loads(path.read_text())
    collection["links"] = [link for link in collection["links"] if link["rel"] != "item"]
    dates = sorted(date for date in path.parent.glob("*/*.json") if date.stem == date.parent.name)
    for number in range(count):
        date = dates[number % len(dates)]
        item = json.loads(date.read_text()) | {"id": f"copy-{number}"}
        for frame in item["properties"]["srstac:frames"]:
            frame["acquired"] = str(datetime(2020, 1, 1, tzinfo=UTC) + timedelta(5 * number))
        date.with_name(f"{number}.json").write_text(json.dumps(item))
        collection["links"].append({"rel": "item", "href": f"./{date.parent.name}/{number}.json"})
    path.write_text(json.dumps(collection))


def series_rows():
    with catalog_of(SIZES_PX[0]) as source, tempfile.TemporaryDirectory() as folder:
        out = Path(folder)
        command_cost("run", source, "--method", "bicubic", "--every", "acquisition", "--out", out)
        for count in DATES:
            lengthen(out, count)
            yield row(f"`report`, a series of {count} dates", out, "report", out)


def row(name, out, *arguments):
    seconds, _, peak_mb = command_cost(*arguments)
    page_mb = (out / "report.html").stat().st_size / 2**20
    return [name, f"{seconds:.1f}", f"{peak_mb:.0f}", f"{page_mb:.1f}"]


def main():
    rows = []
    for size_px in SIZES_PX:
        with catalog_of(size_px) as source, tempfile.TemporaryDirectory() as folder:
            out = Path(folder)
            compare = ["compare", source, "--methods", "bicubic,bicubic:b", "--out", out]
            rows.append(row(f"`compare`, {size_px}² pixels", out, *compare))
            rows.append(row(f"`report`, {size_px}² pixels", out, "report", out))
            if size_px == SIZES_PX[-1]:
                multiply(out)
                rows.append(row(f"`report`, {ITEMS} such items", out, "report", out))
    print_table(["Case", "Seconds", "Peak MB", "Page, MB"], [*rows, *series_rows()])


if __name__ == "__main__":
    main()
