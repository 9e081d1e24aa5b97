"""The errors srstac raises. Each message names the cause and the fix."""


class SrstacError(Exception):
    """The work could not be done. The command line exits with 1."""


class UsageError(SrstacError, ValueError):
    """An argument, option or name is wrong. The command line exits with 2."""


class NoFramesError(SrstacError):
    """The search found nothing, or too few of its frames are usable."""


class ReadError(SrstacError):
    """A catalog or a file could not be read. `frame_id` names the frame it belongs to, if any."""

    def __init__(self, message: str, frame_id: str | None = None) -> None:
        super().__init__(message)
        self.frame_id = frame_id


class TransientError(ReadError):
    """A read failed in a way that may pass: a refusal, a busy server, a time-out."""


def of_frame(error: ReadError, frame_id: str, prefix: str = "") -> ReadError:
    """Returns a copy of the error that names its frame, and is transient if the error is."""
    kind = TransientError if isinstance(error, TransientError) else ReadError
    return kind(f"{prefix}{error}", frame_id)


class WriteError(SrstacError):
    """The output could not be stored."""
