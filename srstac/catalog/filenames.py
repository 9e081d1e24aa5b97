"""What a file's name and tags tell: its band, its date, its sensor and its companions."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

from srstac.catalog.period import as_utc
from srstac.catalog.sensors import MaskProfile, Sensor
from srstac.plugin.profiles import profiles

_RESOLUTION = re.compile(r"(?<![a-z0-9])r?\d+m(?![a-z0-9])", re.I)
_DATE = re.compile(
    r"(?<!\d)((?:19|20)\d\d)([-_.:/]?)(\d\d)\2(\d\d)"
    r"(?:[T_ -]?(\d\d)([-_.:]?)(\d\d)\6(\d\d)(?:\d{3})?)?(?!\d)",
    re.I,
)
_DAY_OF_YEAR = re.compile(r"(?<!\d)((?:19|20)\d\d)([0-3]\d\d)(?:T(\d\d)(\d\d)(\d\d))?(?!\d)")
_ACQUISITION_TAGS = (
    "acquisitiondatetime", "acquisition_date", "date_acquired", "sensing_time",
    "product_start_time", "time_coverage_start", "datetime", "date", "exif_datetimeoriginal",
)  # fmt: skip
_NAMING_TAGS = (
    "system", "system-index", "system_index", "system-id", "product_id", "landsat_product_id",
    "spacecraft_name", "spacecraft_id",
)  # fmt: skip
_WRITING_TAGS = ("tifftag_datetime", "exif_datetime")  # often when the file was made
_SENSORS = {
    r"HLS\.S30\.": "hls-s30",
    r"HLS\.L30\.|L[CO]0[89][_/]|L[CO]8\d{13}|LANDSAT_[89]": "landsat-oli",
    r"L[TE]0[457][_/]|L[TE][457]\d{13}": "landsat-tm",
    r"S2[A-D]_|Sentinel-?2[A-D]|COPERNICUS/S2": "sentinel-2",
    r"T\d\d[A-Z]{3}_\d{8}T|\d{8}T\d{6}_T\d\d[A-Z]{3}": "sentinel-2",  # a tile and its time
    r"S1[A-D][_-]": "sentinel-1",
    r"MISR": "misr",
    r"PROBA.?V": "proba-v",
}


def band_in(text: str) -> str | None:
    """Returns the last word that names a band, as it is written."""
    found = _band_pattern().findall(text)
    return found[-1] if found else None


def is_mask(band: str) -> bool:
    return any(band.lower() in mask.bands for mask in profiles("masks", MaskProfile).values())


def resolution_in(text: str) -> str | None:
    """Returns the first word that states a pixel size, such as 10m or R20m."""
    found = _RESOLUTION.search(text)
    return found[0] if found else None


def acquisition_of(path: Path, band: str | None) -> tuple[Path, str]:
    """Returns the folder and the name that the files of one acquisition share."""
    stem, folder = path.stem, path.parent
    if band and not band_in(stem):
        if band_in(folder.name) == band:
            folder = folder.parent
    elif band:
        start = stem.rindex(band)
        stem = stem[:start] + stem[start + len(band) :]
    if _RESOLUTION.fullmatch(folder.name):
        folder = folder.parent
    stem = re.sub(r"^QM(?=\d+$)", "LR", _RESOLUTION.sub("", stem))  # PROBA-V's masks
    stem = re.sub(r"(?i)^(s1[a-d]-.*)-00\d$", r"\1", stem)  # counts the polarisations
    return folder, re.sub(r"([-_. ])[-_. ]+", r"\1", stem).strip("-_. ")


def time_of(path: Path, tags: Mapping[str, str]) -> datetime | None:
    """Dates a file: by its tags, name or folders, or else when it was written."""
    known = {name.lower().rpartition("#")[2]: value for name, value in tags.items()}
    # Earth Engine's system:time_start, which GDAL cuts at its colon.
    if epoch := re.search(r"time_start\W+(\d{12,13})\b", str(known)):
        return datetime.fromtimestamp(int(epoch[1]) / 1000, UTC)
    texts = [
        *(known.get(tag, "") for tag in _ACQUISITION_TAGS),
        *(known.get(tag, "") for tag in _NAMING_TAGS),
        path.stem,
        *(folder.name for folder in path.parents[:2]),
        *(known.get(tag, "") for tag in _WRITING_TAGS),
    ]
    return next(filter(None, map(time_in, texts)), None)


def time_in(text: str) -> datetime | None:
    """Finds the first date that starts with its year. 01-02-2024 could be two days, so is none."""
    with suppress(ValueError):
        if re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:.*", text):
            return as_utc(datetime.fromisoformat(text))
    for year, _, month, day, hour, _, minute, second in _DATE.findall(text):
        date = f"{year}-{month}-{day}"
        for moment in (f"{date}T{hour}:{minute}:{second}", date):
            with suppress(ValueError):
                return as_utc(datetime.fromisoformat(moment))
    for year, day, *clock in _DAY_OF_YEAR.findall(text):
        if 1 <= int(day) <= 366:
            hours, minutes, seconds = (int(part or 0) for part in clock)
            elapsed = timedelta(int(day) - 1, seconds, minutes=minutes, hours=hours)
            return datetime(int(year), 1, 1, tzinfo=UTC) + elapsed
    return None


def sensor_in(name: str, bands: list[str], is_one_file: bool = False) -> str | None:
    """Names the sensor's profile that an image's name points to, or else its bands."""
    for pattern, sensor in _SENSORS.items():
        if re.search(rf"(?<![a-z0-9])(?:{pattern})", name, re.I):
            return sensor
    known = {band.lower() for band in bands}
    if known & {"vv", "vh", "hh", "hv"}:
        return "sentinel-1"
    if known & {"b8a", "scl", "qa60", "b12"} or {"b04", "b08"} <= known:
        return "sentinel-2"
    # Landsat's B8 is pan, which no file holds with its colours.
    if is_one_file and {"b4", "b8"} <= known:
        return "sentinel-2"
    return "landsat-oli" if known & {"sr_b6", "st_b10"} else None


def names_in(tags: Mapping[str, str]) -> str:
    """Returns what the tags call the image and its satellite."""
    return " ".join(value for name, value in tags.items() if name.lower() in _NAMING_TAGS)


def natural_order(path: Path) -> list[str]:
    """Returns a sort key that puts frame2 before frame10."""
    return [part.zfill(20) for part in re.split(r"(\d+)", str(path))]


@cache
def _band_pattern() -> re.Pattern[str]:
    masks = profiles("masks", MaskProfile).values()
    words = {band for mask in masks for band in mask.bands} - {"clouds"}  # too common a word
    for sensor in profiles("sensors", Sensor).values():
        words |= {word for name, band in sensor.bands.items() for word in (name, *band.aliases)}
    words -= {"yellow", "rededge"}
    named = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
    native = r"(?:S[RT]_)?B(?:and_?)?\d\d?A?|QA_[A-Z]+|red[-_ ]?edge(?:[-_ ]?\d(?!\d))?"
    return re.compile(rf"(?<![a-z0-9])({native}|{named})(?![a-z0-9])", re.I)
