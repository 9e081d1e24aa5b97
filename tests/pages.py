"""Results to report on, and a reader of the page that shares no code with it."""

import base64
import json
import zlib
from html.parser import HTMLParser
from io import BytesIO
from pathlib import Path

import numpy as np
from PIL import Image

import srstac
from testkit.builders import make_item
from testkit.shifted import frames_of, ground, stack_of
from tests.methods import Mean

RGB = ("red", "green", "blue")


def small_stack(shape=(96, 128), names=RGB, seed=0, frames=4, **attrs):
    return stack_of(frames_of(ground(shape, seed, len(names)), 2)[:frames], names, **attrs)


def resolved(stack, method=None, **settings):
    return srstac.super_resolve(stack, method or Mean(), reference=0, **settings)


def seasons(folder, count=3, side=24):
    """Items a month apart. Their red rises by 0.01 a month, and only in the east does nir fall."""
    texture = 0.03 * ground((side, side), 0, 1)[0]
    items = []
    for month in range(count):
        bands = dict.fromkeys(RGB, texture + 0.05)
        bands["red"] = bands["red"] + 0.01 * month
        bands["nir"] = texture + np.where(np.arange(side) < side // 2, 0.4, 0.4 - 0.02 * month)
        items.append(make_item(folder, f"month-{month}", bands, day=1 + 31 * month))
    return items


def edit_item(item, change):
    path = Path(item.self_href)
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.words, self.scripts = [], [], []
        self.feed(Path(path).read_text("utf-8"))

    @property
    def scenes(self):
        """What each scene holds for the script."""
        return [json.loads(text) for text in self.scripts if text.startswith("{")]

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        if self.lasttag not in ("script", "style"):
            self.words += data.split()
        else:
            self.scripts.append(data)

    @property
    def text(self):
        return " ".join(self.words)

    def all(self, tag):
        return [attrs for name, attrs in self.tags if name == tag]

    def picture(self, alt):
        """(y, x, RGBA)"""
        uri = next(image["src"] for image in self.all("img") if image["alt"] == alt)
        return decoded(uri)


def decoded(uri):
    """(y, x, RGBA)"""
    picture = Image.open(BytesIO(base64.b64decode(uri.partition(",")[2])))
    return np.asarray(picture.convert("RGBA")).astype(int)


def unpacked(plane):
    """The values (y, x) that the script would read."""
    low, high = np.frombuffer(zlib.decompress(base64.b64decode(plane["codes"])), "u1").reshape(
        2, -1
    )
    codes = np.cumsum(low + 256 * high.astype(int) - 128) % 2**16
    values = (codes + plane["zero"]) * 10.0 ** plane["exponent"]
    return np.where(codes, values, np.nan).reshape(-1, plane["width"])
