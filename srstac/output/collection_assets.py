"""A collection as a whole: its items as stac-geoparquet, and their bands as one VRT."""

import json
from collections import Counter
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element, indent, tostring

from affine import Affine
from odc.geo.geobox import GeoBox, geobox_union_conservative
from rasterio.dtypes import dtype_rev, typename_fwd

from srstac.cores import reader_threads
from srstac.io.folder import Folder
from srstac.output.catalog import OutputCatalog
from srstac.output.item import item_path
from srstac.raster.grid import covering, crs_of, extent_of
from srstac.schema import Json

PARQUET, MOSAIC, WARPED = "items.parquet", "mosaic.vrt", "warped"
WARP_ERROR_PX = 0.05  # allowed in GDAL's approximate transform; no measurement is on record
_ASSETS = {
    "items": {
        "href": f"./{PARQUET}",
        "type": "application/vnd.apache.parquet",
        "roles": ["collection-mirror"],
    },
    "mosaic": {"href": f"./{MOSAIC}", "type": "application/xml", "roles": ["data"]},
}


def write_collection_assets(catalog: OutputCatalog) -> None:
    """Writes the table and the mosaic of a collection.

    They hold its current items that have a place on Earth, also those of other runs.
    """
    items = _current_items(catalog)
    if not items:
        return
    for name, make in ((PARQUET, _parquet), (MOSAIC, _mosaic)):
        # If another run has added items meanwhile, it has to be made of those too.
        def content(earlier: bytes | None, make: Any = make) -> bytes:
            return bytes(make(_current_items(catalog, items), catalog.folder))

        catalog.folder.update(name, content)
    catalog.set_assets(_ASSETS)


def _current_items(catalog: OutputCatalog, known: Sequence[Json] = ()) -> list[Json]:
    """Reads the current items that have a geometry, oldest first. `known` ones are reused."""
    by_id = {item["id"]: item for item in known}

    def read(name: str) -> Json:
        return by_id.get(name) or json.loads(catalog.folder.read(item_path(name)) or "{}")

    names = [name for name, link in catalog.item_links().items() if not link.get("deprecated")]
    items = [item for item in reader_threads().map(read, names) if item.get("geometry")]
    return sorted(items, key=_end_time_and_id)


def _end_time_and_id(item: Json) -> tuple[str, str]:
    fields = item["properties"]
    return fields.get("end_datetime") or fields["datetime"], item["id"]


def _href(item: Json, asset: Json) -> str:
    """Returns an asset's path from the collection's folder."""
    return f"{item['id']}/{asset['href'].removeprefix('./')}"


def _parquet(items: Sequence[Json], folder: Folder) -> bytes:
    """Returns the items as stac-geoparquet.

    The record's nested fields stay in the items, as each frame's id would become a column.
    """
    import rustac

    def asset(item: Json, found: Json) -> Json:
        kept = {key: x for key, x in found.items() if key not in ("raster:bands", "eo:bands")}
        if kept.get("nodata") == "nan":  # the column holds numbers
            del kept["nodata"]
        return kept | {"href": f"./{_href(item, found)}"}

    def row(item: Json) -> Json:
        fields = {
            key: value
            for key, value in item["properties"].items()
            if not (key.startswith("srstac:") and isinstance(value, dict | list))
        }
        assets = {key: asset(item, found) for key, found in item["assets"].items()}
        link = {"rel": "canonical", "href": f"./{item_path(item['id'])}"}
        return item | {"properties": fields, "assets": assets, "links": [link]}

    with folder.temporary_dir() as scratch_dir:
        rustac.write_sync(str(scratch_dir / PARQUET), list(map(row, items)))
        return (scratch_dir / PARQUET).read_bytes()


def _mosaic(items: Sequence[Json], folder: Folder) -> bytes:
    """Returns a VRT of the items' bands, in physical values, on the lattice that most have.

    Later items cover earlier ones. One in another CRS gets a warped VRT of its own in `folder`.
    """
    grids = list(map(_grid, items))
    usual_crs = Counter(map(crs_of, grids)).most_common(1)[0][0]
    lattice = next(grid for grid in grids if crs_of(grid) == usual_crs)
    shown = []
    for item, grid in zip(items, grids, strict=True):
        extent = extent_of(grid).to(usual_crs)
        if not extent.is_empty:
            shown.append((item, grid, covering(lattice, extent.bounds)))
    whole = geobox_union_conservative([place for _, _, place in shown])
    bands: dict[str, Element] = {}
    for item, grid, place in shown:
        for key, asset in item["assets"].items():
            if "data" not in asset["roles"]:
                continue
            path = _href(item, asset)
            if crs_of(grid) == usual_crs:
                source = _source(path, asset, grid, whole)
            else:
                name = f"{path.replace('/', '-')}.vrt"
                warped = _warped(f"../{path}", asset, grid, place)
                (folder / WARPED).write(name, warped, durable=False)
                source = _source(f"{WARPED}/{name}", asset, place, whole)
            bands.setdefault(key, _band(key, asset)).append(source)
    for number, band in enumerate(bands.values(), 1):
        band.set("band", str(number))
    return _dataset(whole, *bands.values())


def _grid(item: Json) -> GeoBox:
    fields = item["properties"]
    crs = fields.get("proj:code") or fields["proj:wkt2"]
    return GeoBox(tuple(fields["proj:shape"]), Affine(*fields["proj:transform"][:6]), crs)


def _band(name: str, asset: Json) -> Element:
    colour = asset["bands"][0].get("eo:common_name")
    if colour not in ("red", "green", "blue"):
        colour = "undefined"
    return _tag(
        "VRTRasterBand",
        *_texts(Description=name, NoDataValue="nan", UnitType=asset.get("unit", "")),
        *_texts(ColorInterp=colour),
        dataType="Float32",
    )


def _source(path: str, asset: Json, grid: GeoBox, whole: GeoBox) -> Element:
    """Returns the VRT element that places a file on `grid` in the mosaic's grid, `whole`."""
    relative = ~whole.transform @ grid.transform
    left, top, width, height = (
        round(x, 4)
        for x in (relative.c, relative.f, relative.a * grid.width, relative.e * grid.height)
    )
    return _tag(
        "ComplexSource",
        _tag("SourceFilename", text=path, relativeToVRT=1),
        *_texts(SourceBand=1, NODATA=asset["nodata"]),
        *_texts(ScaleRatio=asset["raster:scale"], ScaleOffset=asset["raster:offset"]),
        _tag("SrcRect", xOff=0, yOff=0, xSize=grid.width, ySize=grid.height),
        _tag("DstRect", xOff=left, yOff=top, xSize=width, ySize=height),
    )


def _warped(path: str, asset: Json, grid: GeoBox, place: GeoBox) -> bytes:
    """Returns a VRT that shows a file on `grid` as `place`, a grid in the mosaic's CRS."""
    kind = typename_fwd[dtype_rev[asset["data_type"]]]
    nodata = asset["nodata"]
    projections = _texts(SourceSRS=crs_of(grid), TargetSRS=crs_of(place))
    exact = _tag(
        "GenImgProjTransformer",
        *_texts(SrcGeoTransform=_geotransform(grid), DstGeoTransform=_geotransform(place)),
        _tag("ReprojectTransformer", _tag("ReprojectionTransformer", *projections)),
    )
    gaps = _texts(SrcNoDataReal=nodata, DstNoDataReal=nodata)
    options = _tag(
        "GDALWarpOptions",
        *_texts(ResampleAlg="Cubic", WorkingDataType=kind),
        _tag("Option", text="NO_DATA", name="INIT_DEST"),
        _tag("SourceDataset", text=path, relativeToVRT=1),
        _tag(
            "Transformer",
            _tag(
                "ApproxTransformer", *_texts(MaxError=WARP_ERROR_PX), _tag("BaseTransformer", exact)
            ),
        ),
        _tag("BandList", _tag("BandMapping", *gaps, src=1, dst=1)),
    )
    band = _tag(
        "VRTRasterBand",
        *_texts(NoDataValue=nodata),
        dataType=kind,
        band=1,
        subClass="VRTWarpedRasterBand",
    )
    return _dataset(place, band, options, subClass="VRTWarpedDataset")


def _dataset(grid: GeoBox, *children: Element, **attributes: str) -> bytes:
    placed = _texts(SRS=crs_of(grid), GeoTransform=_geotransform(grid))
    size = {"rasterXSize": grid.width, "rasterYSize": grid.height}
    root = _tag("VRTDataset", *placed, *children, **size, **attributes)
    indent(root)
    return bytes(tostring(root))


def _geotransform(grid: GeoBox) -> str:
    return ",".join(str(float(x)) for x in grid.transform.to_gdal())


def _tag(kind: str, /, *children: Element, text: Any = None, **attributes: Any) -> Element:
    element = Element(kind, {key: str(value) for key, value in attributes.items()})
    if text is not None:
        element.text = str(text)
    element.extend(children)
    return element


def _texts(**texts: Any) -> list[Element]:
    """Returns an element for each keyword, with the value as its text."""
    return [_tag(kind, text=text) for kind, text in texts.items()]
