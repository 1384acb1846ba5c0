"""A launch over ssh: check every host, install where it is needed, and start the caches."""

import asyncio
import contextlib
import functools
import logging
import shlex
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cachenet.errors import InputError
from cachenet.recovery.options import Code
from cachenet.sim.deploy.lan.bundles import Libraries, Package, Plugin
from cachenet.sim.deploy.lan.hosts import SshHost, given_route, plan_routes
from cachenet.sim.deploy.lan.ssh import (
    LOGINS_AT_ONCE,
    SECONDS_TO_ANSWER,
    HostError,
    ask,
    own_host_for,
    ssh_to,
)
from cachenet.sim.node.job import Job
from cachenet.sim.runtime.addresses import EVERYWHERE, Address, is_own_name
from cachenet.sim.runtime.launch import SUPERVISOR, TETHERED, ProcessLauncher, Supervisor, pids_of
from cachenet.sim.runtime.sockets import Listener, Sockets
from cachenet.sim.runtime.system import ONE_THREAD

log = logging.getLogger(__name__)
_SECONDS_TO_INSTALL = 900.0


@dataclass(frozen=True)
class Site:
    """A host that is ready to run its caches."""

    host: SshHost
    caches: range
    coordinator: Address
    """What its caches dial. Port 0 stands for the port that the coordinator binds."""
    plugin: str | None = None
    """Where it has the file of a user's method."""
    installed: tuple[str, ...] = ()
    """The folders that were installed there for this run."""
    python: str = ""
    import_path: tuple[str, ...] = ()


class SshLauncher(ProcessLauncher):
    """One ssh connection per host carries the key there and the logs back, and is the lifeline."""

    def __init__(
        self,
        job: Job,
        placed: Mapping[SshHost, range],
        bind: Address,
        advertise: Address,
        key: bytes | None,
        wait: float,
    ) -> None:
        """Prepare the hosts, or raise `InputError`. A cache waits `wait` s for the coordinator."""
        if is_own_name(bind.host):
            # The hosts may not know this name, and each one's route is found anyway.
            bind = Address(EVERYWHERE, bind.port)
        bind, self._sites = asyncio.run(_Preparation(placed, bind, advertise, job.code).run())
        super().__init__(bind, key, job.code, job.method_name)
        self._site_of = {cache: site for site in self._sites for cache in site.caches}
        # ssh must outlast any cut that the run would.
        self._patience, self._wait = max(job.timeout, 15), wait
        self._here: list[Supervisor] = []

    def start(self, coordinator: Address, caches: Sequence[int]) -> None:
        log.info("the coordinator listens on %s", coordinator)
        logins: list[Supervisor] = []
        for site in self._sites:
            if not (own := [cache for cache in site.caches if cache in caches]):
                continue
            dialled = Address(site.coordinator.host, site.coordinator.port or coordinator.port)
            order = self.order(own, dialled, site.plugin)._replace(in_use=site.installed)
            relay = functools.partial(log.info, "[%s] %s", site.host.name)
            if site.host.is_here:
                self._here.append(self.spawn_here(order, relay))
                continue
            if len(logins) == LOGINS_AT_ONCE:
                logins.pop(0).settled.wait(SECONDS_TO_ANSWER)
            logins.append(self.spawn(self._ssh_command(site), order, relay))

    def cache_arguments(self, cache: int, coordinator: Address) -> list[str]:
        site = self._site_of[cache]
        arguments = [*super().cache_arguments(cache, coordinator), f"--wait={self._wait}"]
        for flag, first in (("--bind", site.host.bind), ("--advertise", site.host.advertise)):
            port = first.port and first.port + site.caches.index(cache)
            arguments.append(f"{flag}={Address(first.host, port)}")
        return arguments

    def describe(self, cache: int) -> str:
        return f"cache {cache} on {self._site_of[cache].host.name}"

    def pids(self) -> dict[int, int]:
        return pids_of(self._here)

    def _ssh_command(self, site: Site) -> list[str]:
        environment = ONE_THREAD | {"PYTHONPATH": ":".join(site.import_path)}
        assignments = [f"{name}={value}" for name, value in environment.items()]
        command = shlex.join(["exec", "env", *assignments, site.python, *SUPERVISOR])
        return [*TETHERED, *ssh_to(site.host, patience=self._patience), command]


class _Preparation:
    """Every host is checked before any is changed, so that one error names all that fail."""

    def __init__(
        self, placed: Mapping[SshHost, range], bind: Address, advertise: Address, code: Code | None
    ) -> None:
        self._placed, self._bind, self._advertise = placed, bind, advertise
        self._surveys: dict[SshHost, dict[str, Any]] = {}
        self._own_hosts = dict.fromkeys(placed, "")
        self._failures: dict[SshHost, str] = {}
        self._package, self._code = Package(), code
        self._libraries: dict[str, Libraries] = {}
        self._logins = asyncio.Semaphore(LOGINS_AT_ONCE)

    async def run(self) -> tuple[Address, list[Site]]:
        """Give where the coordinator is to listen, and the hosts that have caches to run."""
        remote = [host for host in self._placed if not host.is_here]
        log.info("checking %s", ", ".join(host.name for host in self._placed))
        await self._on_each(remote, self._survey)
        sound = {host: own for host, own in self._own_hosts.items() if host not in self._failures}
        bind, routes = plan_routes(sound, self._bind, self._advertise)
        await self._try_routes(bind, {host: routes[host] for host in remote if host in sound})
        self._raise_failures()

        plugin = self._code.path if self._code else None
        sites = {
            host: Site(host, own, routes[host], plugin) for host, own in self._placed.items() if own
        }

        async def install(host: SshHost) -> None:
            sites[host] = await self._install(sites[host])

        await self._on_each((host for host in remote if host in sites), install)
        self._raise_failures()
        return bind, list(sites.values())

    async def _survey(self, host: SshHost) -> None:
        survey = self._surveys[host] = await ask(host, "survey", host.folder)
        if not given_route(host, self._bind, self._advertise):
            self._own_hosts[host] = await own_host_for(host, survey["connection"])

    async def _try_routes(self, bind: Address, routes: Mapping[SshHost, Address]) -> None:
        """A firewall shows now, and by name, instead of as a cache that never joins."""
        with contextlib.closing(Sockets(None)) as sockets:
            stand_in = Listener(sockets, bind)
            port = stand_in.address.port
            await self._on_each(
                routes,
                lambda host: ask(host, "reach", routes[host].host, routes[host].port or port),
            )

    async def _install(self, site: Site) -> Site:
        host, survey = site.host, self._surveys[site.host]
        fitting = Libraries(survey["version"], survey["platforms"])
        libraries = self._libraries.setdefault(fitting.name, fitting)
        plugins = [Plugin(self._code)] if self._code else []
        bundles: list[Package | Libraries | Plugin] = [self._package, libraries, *plugins]
        names = [bundle.name for bundle in bundles]
        for bundle in bundles:
            if bundle.name not in survey["installed"]:
                log.info("[%s] installing %s/%s", host.name, survey["folder"], bundle.name)
                order = (survey["folder"], bundle.name, bundle.modules, names)
                archive = await bundle.archive()
                await ask(host, "install", *order, upload=archive, seconds=_SECONDS_TO_INSTALL)
        folders = [f"{survey['folder']}/{name}" for name in names]
        return replace(
            site,
            plugin=f"{folders[2]}/{plugins[0].file}" if plugins else None,
            installed=tuple(folders),
            python=survey["python"],
            import_path=tuple(folders[:2]),
        )

    async def _on_each(
        self, hosts: Iterable[SshHost], step: Callable[[SshHost], Awaitable[Any]]
    ) -> None:
        async def attempt(host: SshHost) -> None:
            async with self._logins:
                try:
                    await step(host)
                except HostError as error:
                    self._failures[host] = str(error)

        await asyncio.gather(*map(attempt, hosts))

    def _raise_failures(self) -> None:
        failed = [host for host in self._placed if host in self._failures]
        if failed:
            raise InputError(
                f"{len(failed)} of {len(self._placed)} hosts cannot take part. "
                + " ".join(f"[{host.name}] {self._failures[host]}." for host in failed)
            )
