"""What a web server and S3 both answer with, and how long either may take."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

# No measurement is on record for these.
TIMEOUT_SECONDS = (10, 60)  # to connect, and between bytes
CHUNK_BYTES = 2**18


@dataclass(frozen=True)
class Response:
    """A server's answer, whose body has yet to be read from `chunks`."""

    status: int
    reason: str
    headers: Mapping[str, str]  # their names are in lower case
    chunks: Iterator[bytes]
    redirected_to: str | None = None

    def body(self, max_bytes: int) -> bytes:
        """Reads the body, and stops after the chunk that reaches `max_bytes`."""
        body = bytearray()
        for chunk in self.chunks:
            body += chunk
            if len(body) >= max_bytes:
                break
        return bytes(body)
