"""Dictionaries of format 1, which every later release must open and use. Never regenerate them.

`srstac train scsr` made them from catalogs/sample, with the options that each one records.
"""

from dataclasses import replace
from pathlib import Path

import pytest

import srstac
from srstac.plugin import load_model
from srstac.plugin.model_file import save_model
from testkit.shifted import frames_of, gain_db, ground, pixels_of, record_of, stack_of

SHA256 = {
    "joint": "47799baddc781f103450fd358edab3e40e61289ce5dea949d4d99777732f02c6",
    "bands": "3f75fb279fe892c8876b5defc8d88464204d27b98797888595be8902fa76437f",
}
FINE = ground((128, 128))


def sharpened(dictionary):
    stack = stack_of(frames_of(FINE, 2)[:1])
    return srstac.super_resolve(stack, "scsr", options={"dictionary": dictionary})


@pytest.mark.parametrize("variant", SHA256)
def test_it_opens_whole_and_sharpens(variant, tmp_path):
    path = Path(__file__).with_name(f"dictionary-1-{variant}.safetensors")
    model, result = load_model(path, "scsr"), sharpened(path)
    assert model.sha256 == record_of(result)["facts"]["dictionary_sha256"] == SHA256[variant]
    assert model.facts == {"layout": 1, "variant": variant, "scale": 2}
    assert model.training["credit"] == "Contains modified Copernicus Sentinel data."

    # A release that misread the arrays would do no better with them than with mirrored ones.
    mirrored = {name: array[..., ::-1] for name, array in model.arrays.items()}
    save_model(tmp_path / "mirrored", "scsr", replace(model, arrays=mirrored), {})
    assert gain_db(pixels_of(result), pixels_of(sharpened(tmp_path / "mirrored")), FINE) > 1
