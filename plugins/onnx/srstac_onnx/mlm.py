"""Reads what a STAC item with the MLM extension (versions 1.0 to 1.5) says of a network."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote, urlsplit

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from srstac.plugin import UsageError
from srstac_onnx.options import OnnxOptions

# MLM has no field for these, so they are read among its hyperparameters.
HYPERPARAMETERS = ("units", "offset", "output_units", "margin")
RESAMPLINGS = {
    "interpolation-nearest": "nearest",
    "interpolation-linear": "linear",
    "interpolation-cubic": "cubic",
    "interpolation-lanczos4": "lanczos",
}
SHA256_MULTIHASH = "1220"  # how the file extension's checksums start
_BAND_LISTS = ("bands", "eo:bands", "raster:bands")


class _MlmObject(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class MlmArray(_MlmObject):
    shape: list[int] = []
    dim_order: list[str] = []
    data_type: str | None = None


class MlmBand(_MlmObject):
    name: str
    expression: Any = None


class MlmScaling(_MlmObject):
    type: str | None = None
    minimum: float | None = None
    maximum: float | None = None
    mean: float | None = None
    stddev: float | None = None
    value: float | None = None


class _MlmPort(_MlmObject):
    name: str = ""
    bands: list[MlmBand] = []

    @field_validator("bands", mode="before")
    @classmethod
    def _as_objects(cls, bands: Any) -> Any:
        if not isinstance(bands, list):
            return bands or []
        return [{"name": band} if isinstance(band, str) else band for band in bands]


class MlmInput(_MlmPort):
    input: MlmArray = MlmArray()
    value_scaling: list[MlmScaling | None] | None = None
    resize_type: str | None = None
    pre_processing_function: Any = None
    # Before version 1.4, in place of `value_scaling`.
    norm_type: str | None = None
    statistics: list[MlmScaling] | None = None

    @property
    def scalings(self) -> list[MlmScaling]:
        """One for each band, or one for all, or none."""
        if self.value_scaling or self.norm_type in (None, "none"):
            return [scaling or MlmScaling() for scaling in self.value_scaling or []]
        statistics = self.statistics or [MlmScaling()]
        return [each.model_copy(update={"type": self.norm_type}) for each in statistics]


class MlmOutput(_MlmPort):
    tasks: list[str] = []
    result: MlmArray = MlmArray()
    post_processing_function: Any = None


class MlmItem(_MlmObject):
    """The fields of an item's properties, with its assets. An empty one stands for none."""

    name: str | None = Field(None, alias="mlm:name")
    inputs: list[MlmInput] = Field([], alias="mlm:input")
    outputs: list[MlmOutput] = Field([], alias="mlm:output")
    hyperparameters: dict[str, Any] | None = Field(None, alias="mlm:hyperparameters")
    license: str | None = None
    assets: dict[str, dict[str, Any]] = {}
    definitions: list[dict[str, Any]] = []  # of bands

    @classmethod
    def parse(cls, name: str, data: bytes) -> "MlmItem":
        try:
            item = json.loads(data)
            properties, assets = item["properties"], item.get("assets", {})
            holders = [properties, *assets.values()]
            bands = [band for x in holders for key in _BAND_LISTS for band in x.get(key) or []]
            found = cls.model_validate(properties | {"assets": assets, "definitions": bands})
        except ValidationError as error:
            first = error.errors()[0]
            where = ".".join(map(str, first["loc"]))
            raise UsageError(f"{name} has a bad {where}: {first['msg']}. Mend it.") from error
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            raise UsageError(f"{name} is no STAC item. Give one with mlm:input.") from error
        if not found.inputs:
            raise UsageError(f"{name} has no mlm:input. Give an item with the MLM extension.")
        return found

    @property
    def graphs(self) -> dict[str, Mapping[str, Any]]:
        """The assets that are ONNX files, by their relative href, or else by their file's name."""
        found: dict[str, Mapping[str, Any]] = {}
        for asset in self.assets.values():
            address = urlsplit(str(asset.get("href", "")))
            path = PurePosixPath(unquote(address.path))
            if path.suffix.lower() == ".onnx":
                found[path.name if path.is_absolute() else path.as_posix()] = asset
        return found

    @property
    def images(self) -> list[MlmOutput]:
        """The outputs whose task is super-resolution, or all if none says so."""
        return [x for x in self.outputs if "super-resolution" in x.tasks] or self.outputs

    def functions(self) -> Iterator[str]:
        """Names the fields that hold code."""
        for port in self.inputs:
            if port.pre_processing_function:
                yield "pre_processing_function"
            if any(band.expression for band in port.bands):
                yield "expression of a band"
        if any(port.post_processing_function for port in self.images):
            yield "post_processing_function"

    def definition(self, name: str) -> dict[str, Any]:
        """Merges what the item says of a band, without the extensions' prefixes."""
        entries = (entry for entry in self.definitions if entry.get("name") == name)
        return {key.rpartition(":")[2]: value for x in entries for key, value in x.items()}

    def band_names(self, ports: list[MlmInput] | list[MlmOutput]) -> list[str]:
        """Lists the ports' bands: by a sensor's own name, such as B8A, or else the common one."""
        names = []
        for band in (band for port in ports for band in port.bands):
            is_native = re.fullmatch(r"[Bb]\d+[Aa]?", band.name)
            common_name = None if is_native else self.definition(band.name).get("common_name")
            names.append(str(common_name or band.name))
        return names

    def as_options(self) -> OnnxOptions:
        """Returns what the item states that an option can state too."""
        given = self.hyperparameters or {}
        stated = {key: given[key] for key in HYPERPARAMETERS if key in given}
        stated["bands"] = self.band_names(self.inputs)
        stated["output_bands"] = self.band_names(self.images)
        stated["license"] = self.license
        for port in self.inputs:
            if port.resize_type in RESAMPLINGS:
                stated["resampling"] = RESAMPLINGS[port.resize_type]
        try:
            return OnnxOptions.model_validate(stated)
        except ValidationError as error:
            first = error.errors()[0]
            raise UsageError(
                f"The model's item has a bad mlm:hyperparameters.{first['loc'][0]}: "
                f"{first['msg']}. Mend it."
            ) from error
