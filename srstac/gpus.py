"""The GPUs that this process may use, as the driver's own program lists them.

CUDA is never started to find them, as it would then hold some of a GPU until the process ends.
"""

import os
import re
import subprocess
from itertools import takewhile

VISIBLE_GPUS = "CUDA_VISIBLE_DEVICES"
_TIMEOUT_SECONDS = 30  # for a driver that hangs; not measured


def visible_gpus() -> list[str]:
    """Lists for each visible GPU the value of `CUDA_VISIBLE_DEVICES` that leaves only that one."""
    installed = _installed()
    if VISIBLE_GPUS not in os.environ:
        return installed

    def exists(name: str) -> bool:
        if name.isdecimal():
            return int(name) < len(installed)
        return name.startswith(("GPU-", "MIG-")) and any(x.startswith(name) for x in installed)

    # Numbers stay as they are, since CUDA may count in another order than the driver. It ignores
    # all from the first name that is no GPU's.
    names = (name.strip() for name in os.environ[VISIBLE_GPUS].split(","))
    return list(dict.fromkeys(takewhile(exists, names)))


def gpus_can_be_shared() -> bool:
    """Tells whether every GPU admits several processes. A computing centre may have it take one."""
    modes = _nvidia_smi("--query-gpu=compute_mode", "--format=csv,noheader")
    return set(modes.split()) == {"Default"}


def _installed() -> list[str]:
    """Lists the UUIDs of the machine's GPUs. One that MIG has divided counts as its parts."""
    found = []
    for gpu in re.split(r"\n(?=GPU)", _nvidia_smi("--list-gpus")):
        uuids = re.findall(r"\(UUID: (\S+)\)", gpu)
        found += uuids[1:] or uuids
    return found


def _nvidia_smi(*arguments: str) -> str:
    """Returns what `nvidia-smi` prints, or nothing if it is missing or fails."""
    try:
        return subprocess.run(
            ["nvidia-smi", *arguments], capture_output=True, text=True, check=True,
            timeout=_TIMEOUT_SECONDS,
        ).stdout  # fmt: skip
    except (OSError, subprocess.SubprocessError):
        return ""
