"""Time, peak memory and page size of `srstac compare` and `srstac report` on large input.

python -m benchmarks.report_cost
"""

import json
import tempfile
from pathlib import Path

from benchmarks.scale.input import catalog_of, command_cost
from benchmarks.tables import print_table

SIZES_PX, ITEMS = (1536, 4860), 1000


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
    print_table(["Case", "Seconds", "Peak MB", "Page, MB"], rows)


if __name__ == "__main__":
    main()
