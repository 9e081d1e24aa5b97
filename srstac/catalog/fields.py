"""The STAC fields that we write, in the forms that today's readers and older ones know."""

from srstac.schema import Json

# By the prefix of their fields. Only this version of projection allows proj:epsg beside proj:code.
# No version of raster allows raster:bands beside raster:scale, so none is declared.
EXTENSIONS = {
    prefix: f"https://stac-extensions.github.io/{name}/schema.json"
    for prefix, name in {
        "proj": "projection/v1.2.0", "file": "file/v2.1.0", "processing": "processing/v1.2.0",
        "view": "view/v1.0.0", "eo": "eo/v2.0.0",
    }.items()
}  # fmt: skip
RENDER = "https://stac-extensions.github.io/render/v2.0.0/schema.json"
EO_NAMES = {
    "pan", "coastal", "blue", "green", "green05", "yellow", "red", "rededge", "rededge071",
    "rededge075", "rededge078", "nir", "nir08", "nir09", "cirrus", "swir16", "swir22", "lwir",
    "lwir11", "lwir12",
}  # fmt: skip

_RASTER_FIELDS = ("data_type", "nodata", "unit", "raster:scale", "raster:offset")


def older_fields(fields: Json) -> Json:
    """Returns the fields that stackstac and other readers of STAC 1.0 look for."""
    older: Json = {}
    if str(fields.get("proj:code")).startswith("EPSG:"):
        older["proj:epsg"] = int(fields["proj:code"].removeprefix("EPSG:"))
    if bands := [fields | band for band in fields.get("bands", [])]:
        older["raster:bands"] = [
            {key.removeprefix("raster:"): band[key] for key in _RASTER_FIELDS if key in band}
            for band in bands
        ]
    return older
