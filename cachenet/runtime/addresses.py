"""HOST:PORT addresses, and finding the one by which other machines reach this one."""

import ipaddress
import re
import socket
from typing import NamedTuple

from cachenet.errors import InputError

LOOPBACK = "127.0.0.1"
EVERYWHERE = "0.0.0.0"
COORDINATOR_PORT = 5570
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
    try:
        return ipaddress.ip_address(socket.gethostbyname(host)).is_loopback
    except (OSError, UnicodeError):
        return False


def own_host_towards(other: str) -> str:
    """This machine's number on the route to `other`. Raises `OSError`, and sends nothing."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((other, COORDINATOR_PORT))
        return str(probe.getsockname()[0])
