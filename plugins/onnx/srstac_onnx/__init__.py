"""Runs someone else's network, from an ONNX file."""

from srstac.plugin import hookimpl
from srstac_onnx.method import Onnx


@hookimpl
def srstac_methods() -> list[type[Onnx]]:
    return [Onnx]
