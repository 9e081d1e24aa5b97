"""A collection's extent, as it grows with its items."""

from datetime import datetime

from srstac.publish.item import Json

WORLD = [-180.0, -90.0, 180.0, 90.0]


def widened(extent: Json | None, item: Json) -> Json:
    """The extent that also holds this item."""
    fields = item["properties"]
    box = item.get("bbox") or WORLD
    start, end = (fields.get(f"{side}_datetime") or fields["datetime"] for side in ("start", "end"))
    if extent:
        box = _union(extent["spatial"]["bbox"][0], box)
        first, last = extent["temporal"]["interval"][0]
        start = first and min(first, start, key=datetime.fromisoformat)  # None is an open end
        end = last and max(last, end, key=datetime.fromisoformat)
    return {"spatial": {"bbox": [box]}, "temporal": {"interval": [[start, end]]}}


def _union(one: list[float], other: list[float]) -> list[float]:
    """The narrowest box around both, which may cross the antimeridian."""
    (w1, s1, e1, n1), (w2, s2, e2, n2) = ([*b[:2], *b[len(b) // 2 :][:2]] for b in (one, other))

    def width(west: float, east: float) -> float:
        return east - west + 360 * (east < west)

    def holds(west: float, east: float) -> bool:
        ends = (width(west, w) + width(w, e) for w, e in ((w1, e1), (w2, e2)))
        return max(ends) <= width(west, east) + 1e-9

    spans = [(west, east) for west in (w1, w2) for east in (e1, e2) if holds(west, east)]
    west, east = min(spans, key=lambda span: width(*span), default=(-180, 180))
    return [west, min(s1, s2), east, max(n1, n2)]
