"""HOST:PORT addresses, and finding the one by which other machines reach this one."""

import contextlib
import re
import socket
from typing import NamedTuple

from cachenet.errors import InputError

LOOPBACK = "127.0.0.1"
EVERYWHERE = "0.0.0.0"
BESIDE_COORDINATOR = "localhost"
"""The host that a cache gives when it reaches the coordinator over loopback, and was told no other.
Its neighbours on other machines then dial the coordinator's machine, where it also listens."""
COORDINATOR_PORT = 5570
_WRITTEN_AS_LOOPBACK = re.compile(
    r"127(\.\d+){1,3}|localhost\d?(\.localdomain\d?)?|.*\.localhost", re.I
)
_FORM = re.compile(r"(?:tcp://)?(?P<host>[\w.*-]*)(?::(?P<port>\d{1,5}))?", re.ASCII)


class Address(NamedTuple):
    host: str
    port: int
    """0 stands for any free port."""

    @classmethod
    def parse(cls, text: str, *, host: str = "", port: int = 0) -> "Address":
        """HOST:PORT, HOST or :PORT. The arguments stand in for what is left out."""
        match = _FORM.fullmatch(f":{text}" if text.isdecimal() else text)
        if not match or int(match["port"] or 0) > 0xFFFF:
            raise InputError(
                f"{text!r} is not an address: write HOST:PORT, with a name or an IPv4 number"
            )
        named = EVERYWHERE if match["host"] == "*" else match["host"]
        return cls(named or host, port if match["port"] is None else int(match["port"]))

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def is_loopback(host: str) -> bool:
    """Tell whether a host is written so as to mean loopback alone, as localhost or 127.x.y.z."""
    return bool(_WRITTEN_AS_LOOPBACK.fullmatch(host))


def is_own_name(host: str) -> bool:
    """Tell whether this is the machine's name on its network, which leads to loopback only here.

    Debian and Ubuntu resolve a machine's own name to 127.0.1.1. Whoever writes that name means an
    address that other machines can reach.
    """
    try:
        return not is_loopback(host) and is_loopback(socket.gethostbyname(host))
    except (OSError, UnicodeError):
        return False


def own_host_towards(other: str) -> str:
    """This machine's number on the route to `other`. Raises `OSError`, and sends nothing."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((other, COORDINATOR_PORT))
        return str(probe.getsockname()[0])


def outer_host_towards(other: str) -> str | None:
    """Give this machine's number on the route to `other`, unless that is loopback or unknown."""
    with contextlib.suppress(OSError, UnicodeError):
        if not is_loopback(other) and not is_loopback(own := own_host_towards(other)):
            return own
    return None
