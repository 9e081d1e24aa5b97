"""Finding the scenes that a user's reference, an id or a date, names."""

from srstac.catalog.items import period_of
from srstac.catalog.period import Period
from srstac.errors import NoFramesError, UsageError
from srstac.stack.passes import cover, group_passes
from srstac.stack.scenes import Scene


class UnknownReferenceError(UsageError):
    """In a grid of items this is no mistake: a pass may miss a cell."""


def unusable_reference(name: str, dropped: dict[str, str]) -> NoFramesError:
    return NoFramesError(f"The reference {name} is unusable: {dropped[name]}. Choose another.")


def candidates_for(reference: str, scenes: list[Scene], dropped: dict[str, str]) -> list[Scene]:
    if named := [scene for scene in scenes if reference in (scene.name, scene.item.id)]:
        return named
    if reference in dropped:
        raise unusable_reference(reference, dropped)
    try:
        period = Period.parse(reference)
    except UsageError:
        nearest = scenes[:5]
    else:
        if dated := [scene for scene in scenes if period.overlaps(period_of(scene.item))]:
            return [s for members in group_passes(dated) for s in cover(members, None, None, {})]
        nearest = sorted(scenes, key=lambda scene: abs(scene.time - period.start))[:5]
    choices = ", ".join(f"{scene.name} ({scene.time.date()})" for scene in nearest)
    raise UnknownReferenceError(f"No frame has the id or date {reference!r}. There are: {choices}.")
