"""The hosts file, and the plan that follows: each host's caches, and its way to the coordinator."""

import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cachenet.base.text import read_text
from cachenet.errors import InputError
from cachenet.sim.runtime.addresses import EVERYWHERE, LOOPBACK, Address, is_loopback

UNSET = Address("", 0)
# ssh takes a leading - for an option, and a ProxyCommand hands the name to a shell.
_NAME = re.compile(r"(?P<destination>(\w[\w.@-]*@)?\w[\w.+-]*)(:(?P<port>[0-9]{1,5}))?")


@dataclass(frozen=True, eq=False)
class SshHost:
    name: str
    """As the file has it."""
    destination: str
    ssh_port: int | None = None
    caches: int | None = None
    bind: Address = UNSET
    advertise: Address = UNSET
    coordinator: Address = UNSET
    python: str | None = None
    folder: str | None = None

    @property
    def is_here(self) -> bool:
        return self.name == "localhost"


def read_hosts(path: Path) -> list[SshHost]:
    hosts = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        try:
            if words := _words(line):
                hosts.append(_host(*words))
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    if not hosts:
        raise InputError(f"{path} names no host: write one a line, as you would give it to ssh")
    return hosts


def place(hosts: Sequence[SshHost], caches: int) -> dict[SshHost, range]:
    """Consecutive caches share a host. Hosts without `caches=` share the rest evenly."""
    free = [host for host in hosts if host.caches is None]
    fixed = sum(host.caches or 0 for host in hosts)
    if fixed > caches or (fixed < caches and not free):
        raise InputError(
            f"the hosts file places {fixed} caches, and the scenario has {caches}: change its "
            f"caches= settings, or give --caches {fixed}"
        )
    each, extra = divmod(caches - fixed, len(free) or 1)
    placed, first = {}, 0
    for host in hosts:
        count = host.caches or each + (host in free[:extra])
        if max(host.bind.port, host.advertise.port) + count - 1 > 0xFFFF:
            raise InputError(f"the ports of {count} caches on {host.name} pass 65535: start lower")
        placed[host] = range(first, first + count)
        first += count
    return placed


def plan_routes(
    found: Mapping[SshHost, str], bind: Address, advertise: Address
) -> tuple[Address, dict[SshHost, Address]]:
    """The address to bind, and the one that each host dials; port 0 stands for the bound port.

    `found` is empty for a host that is this machine, or whose route the user has given.
    """
    # A cache listens on its route to the coordinator, where the other hosts must reach it too.
    outside = [own for own in found.values() if own and not is_loopback(own)]
    outside += [host.coordinator.host for host in found if host.coordinator.host]
    routes = {}
    for host, own in found.items():
        nearest = own if own in outside else next(iter(outside), LOOPBACK)
        routes[host] = Address(
            given_route(host, bind, advertise) or nearest, host.coordinator.port or advertise.port
        )
    # What the user advertises may be a router's address, which cannot be bound.
    dialled = {route.host for route in routes.values()}
    only = dialled.pop() if len(dialled) == 1 and dialled <= {LOOPBACK, *found.values()} else ""
    return Address(bind.host or only or EVERYWHERE, bind.port or advertise.port), routes


def given_route(host: SshHost, bind: Address, advertise: Address) -> str:
    """The name or number at which the user says that a host reaches the coordinator, if any."""
    return host.coordinator.host or advertise.host or (bind.host if bind.host != EVERYWHERE else "")


def _words(line: str) -> list[str]:
    try:
        return shlex.split(line.replace("\xa0", " "), comments=True)
    except ValueError:
        raise InputError("a quote is not closed, or the line ends in a backslash") from None


def _host(name: str, *assignments: str) -> SshHost:
    match = _NAME.fullmatch(name)
    if not match or not 0 < int(match["port"] or 22) <= 0xFFFF:
        raise InputError(
            f"{name!r} is not a host: write [user@]host[:port], or an alias of your ssh config"
        )
    settings = {}
    for assignment in assignments:
        key, _, value = assignment.partition("=")
        if key not in _SETTINGS or not value:
            raise InputError(
                f"{assignment!r} is not a setting: write one host a line, followed by any of "
                + ", ".join(f"{known}=VALUE" for known in _SETTINGS)
            )
        if key in settings:
            raise InputError(f"{key}= is given twice: keep one")
        settings[key] = _SETTINGS[key](value)
    port = int(match["port"]) if match["port"] else None
    host = SshHost(name, match["destination"], port, **settings)
    if host.is_here and (host.python or host.folder):
        raise InputError("localhost runs this very installation: leave out python= and folder=")
    return host


def _count(text: str) -> int:
    if not re.fullmatch(r"0*[1-9][0-9]{0,5}", text):
        raise InputError(f"caches={text} is not a number of caches: give 1 or more")
    return int(text)


def _remote_path(text: str) -> str:
    if ":" in text or not text.isprintable():
        raise InputError(f"{text!r} cannot be used: give a path without : or control characters")
    # A remote command starts in the home folder, and a quoted ~ would not be expanded.
    return re.sub(r"^~(?=/|$)", ".", text)


_SETTINGS: dict[str, Callable[[str], Any]] = {
    "caches": _count,
    "bind": Address.parse,
    "advertise": Address.parse,
    "coordinator": Address.parse,
    "python": _remote_path,
    "folder": _remote_path,
}
