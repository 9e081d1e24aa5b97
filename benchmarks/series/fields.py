"""Time and peak memory of `srstac fields` for 10,000 fields over 50 dates.

python -m benchmarks.series.fields

One date of four bands is sharpened, and its item is listed under 50 dates. Each is read and decoded
on its own, but from files that the system has cached.
"""

import json
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from datetime import timedelta
from pathlib import Path

from benchmarks.scale.input import BANDS, command_cost
from benchmarks.tables import print_table

FIELDS_PER_SIDE, DATES, CORNERS = 100, 50, 16
SIDES_KM = (10, 20)
TARGET_SECONDS = 60  # for the first of them


def write_series(folder, side_km):
    import srstac
    from testkit.builders import START, reflectance, write_catalog

    shape = (side_km * 100,) * 2
    frame = {band: reflectance(shape, seed) for seed, band in enumerate(BANDS)}
    out = folder / "series"
    srstac.run(write_catalog(folder / "frames", [frame]), out, method="bicubic")
    catalog = json.loads((out / "catalog.json").read_text())
    path = out / next(link["href"] for link in catalog["links"] if link["rel"] == "item")
    item = json.loads(path.read_text())
    catalog["links"] = []
    for number in range(DATES):
        item["properties"]["datetime"] = (START + timedelta(days=5 * number)).isoformat()
        path.with_name(f"{number}.json").write_text(json.dumps(item))
        catalog["links"].append({"rel": "item", "href": f"./{path.parent.name}/{number}.json"})
    (out / "catalog.json").write_text(json.dumps(catalog))


def write_fields(folder, side_km):
    """Writes round fields in degrees, which touch each other and fill the series' ground."""
    import numpy as np
    import shapely

    from srstac.catalog.area import LONLAT, transformer
    from testkit.builders import CORNER, CRS

    step_m = side_km * 1000 / FIELDS_PER_SIDE
    east, south = (np.indices((FIELDS_PER_SIDE,) * 2).reshape(2, -1) + 0.5) * step_m
    centres = shapely.points(CORNER[0] + east, CORNER[1] - south)
    shapes = shapely.buffer(centres, step_m / 2, quad_segs=CORNERS // 4)
    shapes = shapely.transform(shapes, transformer(CRS, LONLAT).transform, interleaved=False)
    features = [
        {"type": "Feature", "geometry": x.__geo_interface__, "properties": {"name": f"field {i}"}}
        for i, x in enumerate(shapes)
    ]
    document = {"type": "FeatureCollection", "features": features}
    (folder / "fields.geojson").write_text(json.dumps(document))


def main():
    costs = {}
    for side_km in SIDES_KM:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            with ProcessPoolExecutor(1) as pool:  # or a child would inherit this peak of memory
                for write in (write_series, write_fields):
                    pool.submit(write, folder, side_km).result()
            command = ["fields", folder / "series", folder / "fields.geojson", "--out"]
            for suffix in (".csv", ".parquet") if side_km == SIDES_KM[0] else (".csv",):
                costs[side_km, suffix] = command_cost(*command, folder / f"table{suffix}")
    rows = [
        [f"{side_km} × {side_km} km", f"`{suffix}`", *(f"{figure:.0f}" for figure in cost)]
        for (side_km, suffix), cost in costs.items()
    ]
    print_table(["Area", "Format", "Seconds", "CPU seconds", "Peak MB"], rows)
    if any(x.seconds > TARGET_SECONDS for (km, _), x in costs.items() if km == SIDES_KM[0]):
        sys.exit(f"It took over {TARGET_SECONDS} seconds.")


if __name__ == "__main__":
    main()
