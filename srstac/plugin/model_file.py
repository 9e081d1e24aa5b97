"""What training makes, and its file: safetensors with one JSON header, format 1.

Later releases read this format, so header fields may be added with defaults, but never changed.
"""

import hashlib
import json
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from pydantic import BaseModel

from srstac.errors import ReadError, UsageError, WriteError

FORMAT_VERSION = 1
HEADER_KEY = "srstac"  # one key, as safetensors orders several at random


@dataclass(frozen=True, eq=False)
class Model:
    """Learned arrays, and the JSON values that the method needs to make sense of them."""

    arrays: Mapping[str, np.ndarray]
    facts: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredModel(Model):
    """A model as read from a file."""

    training: Mapping[str, Any]  # what made it: options, seed, scale, scenes, credit
    sha256: str  # of the whole file, to name it in an item


class _Header(BaseModel):
    format_version: int = FORMAT_VERSION
    method: str
    facts: dict[str, Any]
    training: dict[str, Any]
    arrays_sha256: str


def save_model(path: Path, method: str, model: Model, training: Mapping[str, Any]) -> None:
    """Writes the file whole or not at all. The same model gives the same bytes."""
    # safetensors writes the memory of a transposed array as if it were not.
    arrays = {name: np.asarray(array, order="C") for name, array in model.arrays.items()}
    header = _Header(
        method=method,
        facts=dict(model.facts),
        training=dict(training),
        arrays_sha256=_digest(arrays),
    )
    draft = path.with_name(f".{path.name}.partial")
    try:
        draft.write_bytes(safetensors.numpy.save(arrays, {HEADER_KEY: header.model_dump_json()}))
        draft.replace(path)
    except OSError as error:
        raise WriteError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error


def load_model(path: str | Path, method: str) -> StoredModel:
    """Reads a model file. Nothing in the file is ever executed.

    Args:
        path: A local file, as `srstac train` writes it.
        method: The name of the method that it has to be trained for.

    Returns:
        Its arrays and facts, with what made it and the file's digest.

    Raises:
        SrstacError: If the file is missing, damaged, of a newer format or for another method.
    """
    remedy = f"Make one with `srstac train {method}`."
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise ReadError(f"Cannot read the model {path}: {error.strerror}. {remedy}") from error
    try:
        (length,) = struct.unpack_from("<Q", content)
        fields = json.loads(json.loads(content[8 : 8 + length])["__metadata__"][HEADER_KEY])
        if fields["format_version"] > FORMAT_VERSION:
            raise ReadError(
                f"{path} has format {fields['format_version']}, and this srstac reads up to "
                f"{FORMAT_VERSION}. Upgrade srstac."
            )
        header = _Header.model_validate(fields)
    except (struct.error, ValueError, LookupError, TypeError) as error:
        raise ReadError(f"{path} is not a model file of srstac. {remedy}") from error
    if header.method != method:
        raise UsageError(f"{path} is a model for {header.method}, not for {method}. {remedy}")
    damaged = ReadError(f"{path} is cut short or damaged. Copy it again, or train it again.")
    try:
        arrays = safetensors.numpy.load(content)
    except (safetensors.SafetensorError, KeyError) as error:
        raise damaged from error
    if _digest(arrays) != header.arrays_sha256:
        raise damaged
    sha256 = hashlib.sha256(content).hexdigest()
    return StoredModel(arrays, header.facts, training=header.training, sha256=sha256)


def _digest(arrays: Mapping[str, np.ndarray]) -> str:
    """Returns the SHA-256 of the arrays' names, types, shapes and values."""
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(json.dumps([name, array.dtype.name, array.shape]).encode())
        digest.update(array.tobytes())
    return digest.hexdigest()
