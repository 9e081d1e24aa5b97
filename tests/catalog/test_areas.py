import json
import re
import zipfile

import numpy as np
import pyogrio.raw
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from rasterio.warp import transform_geom

from srstac import UsageError
from srstac.catalog.aoi import read_aoi
from srstac.catalog.area import Area, bbox_around, wrap

FIELD = shapely.Polygon([(-76.1, 37.6), (-76.09, 37.6), (-76.095, 37.61)])
GEOMETRY = shapely.geometry.mapping(FIELD)
IN_UTM = shapely.geometry.shape(transform_geom("EPSG:4326", "EPSG:32618", GEOMETRY))
FEATURE = {"type": "Feature", "properties": {"name": "Pré"}, "geometry": GEOMETRY}
KML = """<?xml version="1.0" encoding="UTF-8"?>
<kml xmlns="http://www.opengis.net/kml/2.2"><Document><Folder>
<Placemark><Point><coordinates>-76,37,0</coordinates></Point></Placemark></Folder><Folder>
<Placemark><name>Pré</name><Polygon><outerBoundaryIs><LinearRing><coordinates>
-76.1,37.6,0 -76.09,37.6,0 -76.095,37.61,0 -76.1,37.6,0
</coordinates></LinearRing></outerBoundaryIs></Polygon></Placemark></Folder></Document></kml>"""
TEXTS = {
    "geometry": json.dumps(GEOMETRY),
    "feature": json.dumps(FEATURE, ensure_ascii=False),
    "collection": json.dumps({"features": [FEATURE, FEATURE | {"geometry": None}]}),
    "declared crs": json.dumps(
        shapely.geometry.mapping(IN_UTM)
        | {"crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32618"}}}
    ),
    "wkt": f"{FIELD.wkt}\r\n",
    "ewkt": f"SRID=32618;{IN_UTM.wkt}",
    "kml": KML,
    "kml without folders": re.sub("</?Folder>|<Placemark><Point>.*?</Placemark>", "", KML),
}


def assert_is_field(area):
    assert (area.lonlat ^ FIELD).area < 1e-3 * FIELD.area


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("kind", TEXTS)
def test_text_files_in_any_encoding(tmp_path, kind, encoding):
    path = tmp_path / "mon pré.txt"
    path.write_bytes(TEXTS[kind].encode(encoding))
    assert_is_field(read_aoi(str(path)))


@pytest.mark.parametrize("aoi", [FIELD, FEATURE, FIELD.wkt, TEXTS["feature"], TEXTS["ewkt"]])
def test_objects_and_inline_text(aoi):
    assert_is_field(read_aoi(aoi))


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".zip"])
def test_gis_files_in_their_own_crs(tmp_path, suffix):
    path = tmp_path / f"mon pré{suffix.replace('.zip', '.shp')}"
    shapes = np.array([IN_UTM.wkb], object)
    pyogrio.raw.write(path, shapes, [], [], geometry_type="Polygon", crs="EPSG:32618")
    if suffix == ".zip":
        parts = list(tmp_path.iterdir())
        path = tmp_path / "field.zip"
        with zipfile.ZipFile(path, "w") as archive:
            for part in parts:
                archive.write(part, part.name)
    assert_is_field(read_aoi(path))


@pytest.mark.parametrize(
    ("aoi", "cause"),
    [
        ("POINT (1 2)", "no polygon"),
        (IN_UTM, "not in degrees"),
        (shapely.box(37, -122, 38, -121), "swapped"),
        ("absent.geojson", "not a file"),
        ('{"type": "Polygon"', "line 1"),
        ('{"type": "Polygon"}', "no readable geometry"),
        (f"SRID=1;{FIELD.wkt}", "unknown CRS"),
        ("POLYGON ((0 0, 1 0, inf 1, 0 0))", "not a number"),
        ("SRID=32633;POLYGON ((1e9 0, 2e9 0, 2e9 1e9, 1e9 0))", "outside its CRS"),
    ],
)
def test_a_bad_aoi_is_refused_with_its_cause(aoi, cause):
    with pytest.raises(UsageError, match=cause):
        read_aoi(aoi)


@pytest.mark.parametrize(
    "bbox", ["-76.1, 37.6, -76, 37.7", "[−76.1 37.6 −76 37.7]", (-76.1, 37.6, 0, -76, 37.7, 9)]
)
def test_bboxes_as_people_write_them(bbox):
    assert Area.from_bbox(bbox).shape.bounds == (-76.1, 37.6, -76, 37.7)


@pytest.mark.parametrize(
    ("bbox", "cause"),
    [
        ("37,-122,38,-121", "--bbox=-122,37,-121,38"),
        ("76.1,37,76,38", "west edge"),
        ("1,3,2,2", "empty"),
        ("1,2,3", "four numbers"),
        ("1,2,3,nan", "four numbers"),
        ("1,2,3,north", "four numbers"),
        ("500000,5200000,501000,5201000", "not in degrees"),
    ],
)
def test_a_bad_bbox_is_refused_with_its_cause(bbox, cause):
    with pytest.raises(UsageError, match=cause):
        Area.from_bbox(bbox)


@given(st.floats(-180, 179.9), st.floats(0.1, 90))
def test_an_area_keeps_its_size_across_the_antimeridian(west, width):
    east = (west + width + 180) % 360 - 180
    ring = shapely.Polygon([(west, 10), (east, 10), (east, 11), (west, 11)])
    for area in (Area.from_bbox((west, 10, east, 11)), read_aoi(ring)):
        assert area.shape.area == pytest.approx(width)
        assert shapely.box(-180, 10, 180, 11).covers(area.shape)


def test_wkt_that_is_nested_without_end_is_refused():
    with pytest.raises(UsageError, match="nested over 32 deep"):
        read_aoi("GEOMETRYCOLLECTION(" * 100_000 + "POINT(1 2)" + ")" * 100_000)


@pytest.mark.parametrize("encoding", ["cp932", "gbk", "cp1252"])
def test_a_label_in_any_code_page(tmp_path, encoding):
    name = {"cp932": "能登表", "gbk": "昞地", "cp1252": "Zoë"}[encoding]  # some end in a backslash
    feature = {"properties": {"name": name}, "geometry": shapely.box(1, 2, 3, 4).__geo_interface__}
    (tmp_path / "a.json").write_bytes(json.dumps(feature, ensure_ascii=False).encode(encoding))
    assert read_aoi(tmp_path / "a.json").shape.bounds == (1, 2, 3, 4)


def test_esri_json():
    rings = [list(shapely.box(*box).exterior.coords) for box in ((0, 0, 90, 90), (10, 10, 20, 20))]
    system = {"spatialReference": {"wkid": 102100, "latestWkid": 3857}}
    for document in (
        {"rings": rings} | system,
        {"features": [{"geometry": {"rings": rings}}]} | system,
    ):
        area = read_aoi(json.dumps(document))
        assert (area.shape.area, area.crs) == (8000, "EPSG:3857")
    envelope = {"xmin": 1, "ymin": 2, "xmax": 3, "ymax": 4, "spatialReference": {"wkid": 4326}}
    assert read_aoi(envelope).shape.bounds == (1, 2, 3, 4)


@pytest.mark.parametrize("size", [None, "5km", "5000 m", 5000])
def test_a_square_around_a_point(size):
    area = Area.from_bbox(bbox_around("15, 47", size, None, None)).to("EPSG:32633")
    west, south, east, north = area.bounds
    assert (east - west, north - south, west + east) == pytest.approx((5000, 5000, 1e6), rel=1e-3)
    with pytest.raises(UsageError, match="with its unit"):
        bbox_around("15,47", "5", None, None)


@pytest.mark.parametrize(
    ("point", "size", "bbox", "cause"),
    [
        (None, "5km", None, "needs its middle.*--point"),
        ("15,47", None, "1,2,3,4", "only one of"),
        ("47,115", None, None, "not longitude,latitude"),
    ],
)
def test_a_bad_point_is_refused_with_its_cause(point, size, bbox, cause):
    with pytest.raises(UsageError, match=cause):
        bbox_around(point, size, bbox, None)


@pytest.mark.parametrize(
    ("name", "content", "cause"), [("a.wkt", " ", "is empty"), ("a.gpkg", "x", "no readable")]
)
def test_a_broken_file_is_refused_with_its_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_text(content)
    with pytest.raises(UsageError, match=cause):
        read_aoi(tmp_path / name)


def test_layers_in_different_projections_are_joined(tmp_path):
    path = tmp_path / "a.gpkg"
    square = shapely.box(1, 2, 3, 4)
    for layer, shape, crs in (("one", IN_UTM, "EPSG:32618"), ("two", square, "EPSG:4326")):
        shapes = np.array([shape.wkb], object)
        pyogrio.raw.write(path, shapes, [], [], layer=layer, geometry_type="Polygon", crs=crs)
    assert (read_aoi(path).lonlat ^ (FIELD | square)).area < 1e-3 * FIELD.area


def test_a_ring_around_a_pole_holds_the_pole():
    ring = shapely.Polygon([(-135, -80), (-45, -80), (45, -80), (135, -80)])
    assert wrap(ring).equals(shapely.box(-180, -90, 180, -80))
