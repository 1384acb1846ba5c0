"""Who may use a party's HTTP API: where it listens, its tokens and certificate, and its limits."""

import os
import re
import secrets
import socket
import tempfile
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from cachenet.base.text import read_text
from cachenet.errors import InputError
from cachenet.sim.runtime.addresses import EVERYWHERE, LOOPBACK, is_loopback

READ_VARIABLE, WRITE_VARIABLE = "CACHENET_READ_TOKEN", "CACHENET_WRITE_TOKEN"
RATE = 1000
_TOKEN = re.compile(r"[\w.~+/=-]{16,512}", re.ASCII)


class Tokens(NamedTuple):
    """The two secrets of a network's HTTP API. Neither does the other's work."""

    read: str
    write: str

    @classmethod
    def find(cls, file: Path | None, *, make: bool) -> "Tokens | None":
        """Give those in `file`, which is made if absent and `make`; or else the environment's."""
        if file is None:
            given = [os.environ.get(name) for name in (READ_VARIABLE, WRITE_VARIABLE)]
            source = f"{READ_VARIABLE} and {WRITE_VARIABLE}"
            if not any(given):
                return None
        else:
            if make and not file.exists():
                _make_tokens(file)
            try:
                stored = tomllib.loads(read_text(file))
            except tomllib.TOMLDecodeError:
                stored = {}
            given, source = [stored.get("read"), stored.get("write")], f"{file}: `read` and `write`"
        sound = [each for each in given if isinstance(each, str) and _TOKEN.fullmatch(each)]
        if len(set(sound)) < 2:
            raise InputError(f"{source} should be two different tokens of 16 or more letters")
        return cls(*sound)


@dataclass(frozen=True)
class Access:
    """One party's HTTP API as its user set it up.

    Attributes:
        host: The address to listen on.
        port: The port, or 0 for any free one.
        url: How others reach the party, if `host` and `port` do not say.
        tokens: Needed unless `host` is loopback.
        certificate: A PEM file with the certificate chain, for TLS.
        private_key: A PEM file with its key, if that is not in the same file.
        rate: The requests a second that one client may make.
    """

    host: str = LOOPBACK
    port: int = 0
    url: str | None = None
    tokens: Tokens | None = None
    certificate: Path | None = None
    private_key: Path | None = None
    rate: int = RATE

    def __post_init__(self) -> None:
        if not self.tokens and not is_loopback(self.host):
            raise InputError(
                f"--host {self.host} is not loopback, so it needs tokens: add --tokens FILE, "
                f"which is made if it is absent, or set {READ_VARIABLE} and {WRITE_VARIABLE}"
            )
        if self.private_key and not self.certificate:
            raise InputError("--tls-key needs its certificate: add --tls-cert FILE")
        if self.url and not re.fullmatch(r"https?://[\w.:-]+(/[\w./~-]*)?", self.url, re.ASCII):
            raise InputError(f"--url {self.url} should be like https://cache.example:8701")

    def address(self, port: int) -> str:
        """Give the party's URL, once it listens on `port`."""
        host = socket.gethostname() if self.host == EVERYWHERE else self.host
        return (self.url or f"http{'s' if self.certificate else ''}://{host}:{port}").rstrip("/")


def _make_tokens(file: Path) -> None:
    try:
        file.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        # The draft has mode 0600, and a link shows it whole or not at all.
        with tempfile.NamedTemporaryFile("w", dir=file.parent) as draft:
            draft.writelines(f'{name} = "{secrets.token_urlsafe(24)}"\n' for name in Tokens._fields)
            draft.flush()
            with suppress(FileExistsError):
                os.link(draft.name, file)
    except OSError as error:
        raise InputError(f"cannot make {file}: {error.strerror}; give another --tokens") from None
