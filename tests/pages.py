"""Results to report on, and a reader of the page that shares no code with it."""

import base64
import json
from html.parser import HTMLParser
from io import BytesIO
from pathlib import Path

import numpy as np
from PIL import Image

import srstac
from testkit.shifted import frames_of, ground, stack_of
from tests.methods import Mean

RGB = ("red", "green", "blue")


def small_stack(shape=(96, 128), names=RGB, seed=0, frames=4, **attrs):
    return stack_of(frames_of(ground(shape, seed, len(names)), 2)[:frames], names, **attrs)


def resolved(stack, method=None, **settings):
    return srstac.super_resolve(stack, method or Mean(), reference=0, **settings)


def edit_item(item, change):
    path = Path(item.self_href)
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.words = [], []
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        if self.lasttag not in ("script", "style"):
            self.words += data.split()

    @property
    def text(self):
        return " ".join(self.words)

    def all(self, tag):
        return [attrs for name, attrs in self.tags if name == tag]

    def picture(self, alt):
        """(y, x, RGBA)"""
        uri = next(image["src"] for image in self.all("img") if image["alt"] == alt)
        picture = Image.open(BytesIO(base64.b64decode(uri.partition(",")[2])))
        return np.asarray(picture.convert("RGBA")).astype(int)
