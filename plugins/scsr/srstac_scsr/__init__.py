"""Super-resolution with coupled dictionaries, guided or not."""

from srstac.plugin import hookimpl
from srstac_scsr.method import Scsr


@hookimpl
def srstac_methods() -> list[type[Scsr]]:
    return [Scsr]
