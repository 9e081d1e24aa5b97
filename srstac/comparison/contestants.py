"""The methods of a comparison, each with its options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from srstac.engine.auto import AUTO
from srstac.engine.request import Recipe
from srstac.errors import UsageError
from srstac.plugin.registry import choices, create_method, discover


@dataclass(frozen=True)
class Contestant:
    label: str  # NAME, or NAME:VARIANT where one method runs with several sets of options
    options: dict[str, Any]

    @property
    def method(self) -> str:
        return self.label.partition(":")[0]

    def recipe(self, shared: Recipe) -> Recipe:
        """A method that takes no guide runs without it, which shows what the guide is worth."""
        guided = self.method == AUTO or create_method(self.method, self.options).needs.guide != "no"
        guide = shared.guide if guided else ()
        return replace(shared, method=self.method, options=self.options, guide=guide)


def contestants(labels: Sequence[str], options: Mapping[str, Any]) -> list[Contestant]:
    """All installed methods if none is named. Wrong names and options are refused here, early.

    An option `LABEL.KEY` is for that method, and a bare `KEY` for every method that has it.
    """
    labels = labels or sorted(discover().methods)
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise UsageError(
            f"{repeated[0]} is named twice. To run it with other options, name it as "
            f"{repeated[0]}:b, and give -o {repeated[0]}:b.KEY=VALUE."
        )
    chosen = [Contestant(label, {}) for label in labels]
    for key, value in sorted(options.items(), key=lambda pair: "." in pair[0]):
        for contestant in _addressed(key, chosen):
            contestant.options[key.rpartition(".")[2]] = value
    for contestant in chosen:
        if contestant.method != AUTO:
            create_method(contestant.method, contestant.options)
    return chosen


def _addressed(key: str, chosen: Sequence[Contestant]) -> list[Contestant]:
    label, _, name = key.rpartition(".")
    if label:
        found = [c for c in chosen if c.label.replace("-", "_") == label.replace("-", "_")]
        problem = f"The option {key!r} is for a method that is not compared."
        advice = choices(label, (c.label for c in chosen))
    else:
        found = [c for c in chosen if name in _option_names(c.method)]
        problem = f"None of these methods has an option {key!r}."
        advice = "`srstac methods` lists their options."
    if not found:
        raise UsageError(f"{problem} {advice}")
    return found


def _option_names(method: str) -> set[str]:
    if method == AUTO:
        return set()
    known = discover(only=method).methods.get(method) or create_method(method, {})  # which refuses
    return set(known.options_model.model_fields)
