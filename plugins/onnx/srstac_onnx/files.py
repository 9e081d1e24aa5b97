"""The files of a model, in a folder or on Hugging Face. None is read from outside that folder."""

import re
from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path, PurePosixPath, PureWindowsPath

import huggingface_hub

from srstac.plugin import SrstacError, UsageError

HUB_FORM = "hf://OWNER/NAME@COMMIT"
_HUB_ADDRESS = re.compile(
    r"hf://(?P<repository>[\w.-]+/[\w.-]+)(@(?P<commit>[^/]*))?(/(?P<path>.*))?"
)


class ModelFolder(ABC):
    """A folder whose files go by their relative names."""

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The files that lie in it, or in its subfolder `onnx`."""

    @abstractmethod
    def _fetch(self, name: str) -> Path:
        """Returns where a file is on this machine."""

    def path(self, name: str) -> Path:
        """Returns where a file is on this machine, and refuses a name that leaves the folder."""
        spelled = PureWindowsPath(name)  # which takes both kinds of slash
        if spelled.anchor or ".." in spelled.parts or "\0" in name:
            raise _outside(name)
        return self._fetch(PurePosixPath(name).as_posix())

    def card(self) -> Path | None:
        """Returns the model card, if there is one."""
        return self.path("README.md") if "README.md" in self.names else None


class LocalModelFolder(ModelFolder):
    def __init__(self, root: Path) -> None:
        self.root = root

    @cached_property
    def names(self) -> list[str]:
        found = [*self.root.glob("*"), *self.root.glob("onnx/*")]
        return sorted(x.relative_to(self.root).as_posix() for x in found if x.is_file())

    def _fetch(self, name: str) -> Path:
        path = self.root / name
        if not path.is_file():
            raise UsageError(f"The model needs the file {name!r}. Put it in {self.root}.")
        if not path.resolve().is_relative_to(self.root):
            raise _outside(name)
        return path


class HubModelFolder(ModelFolder):
    """A folder of a repository at one commit. Files are downloaded as they are asked for."""

    def __init__(self, repository: str, commit: str, prefix: str, files: list[str]) -> None:
        self.repository, self.commit, self.prefix, self.files = repository, commit, prefix, files

    @cached_property
    def names(self) -> list[str]:
        own = (x.removeprefix(self.prefix) for x in self.files if x.startswith(self.prefix))
        return sorted(name for name in own if "/" not in name.removeprefix("onnx/"))

    def card(self) -> Path | None:
        return self._download("README.md") if "README.md" in self.files else None

    def _fetch(self, name: str) -> Path:
        if self.prefix + name not in self.files:
            raise UsageError(
                f"The model needs the file {name!r}, which {self.repository} lacks at this commit. "
                "Choose another commit."
            )
        return self._download(self.prefix + name)

    def _download(self, name: str) -> Path:
        try:
            path = huggingface_hub.hf_hub_download(self.repository, name, revision=self.commit)
        except Exception as error:  # its own, and those of its HTTP library
            raise _hub_failure(self.repository, error) from error
        return Path(path)


def locate(address: str) -> tuple[ModelFolder, str | None]:
    """Returns the folder that the option `model` means, and the file in it, if it names one."""
    if address.startswith("hf://"):
        return _locate_on_hub(address)
    path = Path(address).expanduser()
    if path.is_dir():
        return LocalModelFolder(path.resolve()), None
    if path.is_file():
        path = path.resolve()
        return LocalModelFolder(path.parent), path.name
    raise UsageError(
        f"There is no model at {address.partition('?')[0]}. As the option model, give a file, a "
        f"folder, or {HUB_FORM}."
    )


def _locate_on_hub(address: str) -> tuple[ModelFolder, str | None]:
    found = _HUB_ADDRESS.fullmatch(address)
    if not found or not re.fullmatch(r"[0-9a-f]{40}", found["commit"] or ""):
        raise UsageError(
            f"The model {address} has no pinned revision, so it could change between runs. Write "
            f"{HUB_FORM}, with all 40 digits of a commit."
        )
    repository, commit = found["repository"], found["commit"]
    try:
        files = huggingface_hub.list_repo_files(repository, revision=commit)
    except Exception as error:  # its own, and those of its HTTP library
        raise _hub_failure(repository, error) from error
    path = (found["path"] or "").strip("/")
    name = None
    if path in files:
        path, _, name = path.rpartition("/")
    return HubModelFolder(repository, commit, f"{path}/" if path else "", files), name


def _outside(name: str) -> UsageError:
    return UsageError(
        f"The model's file {name!r} lies outside its folder, or is a link that leads out, and is "
        "not read. Copy all of the model's files into one folder."
    )


def _hub_failure(repository: str, error: Exception) -> SrstacError:
    return SrstacError(
        f"Hugging Face did not give {repository} ({type(error).__name__}). Check the name, the "
        "commit, the network and HF_TOKEN, or download the model and give its folder."
    )
