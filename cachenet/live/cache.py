"""A live cache's process: the core's cache, with a store behind it and an HTTP API in front."""

import contextlib
import logging
import re
import sys
from functools import partial
from pathlib import Path
from typing import NoReturn

from cachenet.live import times
from cachenet.live.access import Access
from cachenet.live.config import Config
from cachenet.live.core.design import Design
from cachenet.live.core.node import LiveNode
from cachenet.live.core.party import contact_of
from cachenet.live.core.past import CacheParty
from cachenet.live.feeds import Feed
from cachenet.live.mqtt import Subscription
from cachenet.live.plan import read_setup
from cachenet.live.routes import add_routes
from cachenet.live.server import Server
from cachenet.live.service import CacheService
from cachenet.live.store import Store
from cachenet.live.upgrade import inherit, upgrade_facts
from cachenet.sim.runtime.addresses import Address
from cachenet.sim.runtime.joining import CacheOptions, caching

log = logging.getLogger(__name__)
_SECONDS_TO_SUBSCRIBE = 2.0


def run_cache(options: CacheOptions, access: Access, folder: Path, feed: Feed | None) -> NoReturn:
    """Answer until interrupted, and work with whichever parties can be reached."""
    # A request needs the interpreter several times, and would wait 5 ms each time during a step.
    sys.setswitchinterval(0.001)
    with contextlib.ExitStack() as undo:
        _Process(options, access, folder, feed, undo).run()


class _Process:
    """Its routes open once it knows its network: from its store, or else from a leader."""

    def __init__(
        self,
        options: CacheOptions,
        access: Access,
        folder: Path,
        feed: Feed | None,
        undo: contextlib.ExitStack,
    ) -> None:
        self._options, self._feed, self._undo = options, feed, undo
        number, path = options.cache, folder / f"cache-{options.cache}.sqlite"
        self._store = undo.enter_context(contextlib.closing(Store(path)))
        self._server = undo.enter_context(contextlib.closing(Server(access)))
        self._service: CacheService | None = None
        upgrade_facts(self._store)
        self._config = Config.stored(self._store.fact("charter"))
        self._party = CacheParty(number, self._store, self._read_setup, times.now())
        self._party.url, self._party.on_agreement = self._server.url, self._open
        if cause := self._party.unfit:
            log.info("cache %d: it waits for a new set-up, since in its last one %s", number, cause)
        last = contact_of(self._party.facts, number).address
        self._shell, self._node = undo.enter_context(
            caching(
                options, partial(LiveNode, party=self._party), Address.parse(last) if last else None
            )
        )

    def run(self) -> NoReturn:
        check_joining = self._shell.on_tick

        def tick() -> None:
            check_joining()
            self._watch()

        self._shell.on_tick = tick
        self._shell.on_wake = lambda: self._party.keep_time(times.now())
        if self._config and self._party.facts.network:
            self._open()
        while True:
            self._shell.run(lambda: False)

    def _read_setup(self, setup: bytes) -> Design:
        design, config, inherited = read_setup(setup, self._options.plugin)
        if self._config:
            config.check_same(self._config, str(self._store.path))
        inherit(self._store, self._options.cache, inherited, design, times.now())
        self._config = config
        if self._service:
            self._service.first = config
        return design

    def _open(self) -> None:
        assert self._config
        described = self._config.as_fact() | {"identity": self._party.facts.network}
        if described != self._store.fact("charter"):
            with self._store.transaction():
                self._store.set_fact("charter", described)
        if self._service:
            return
        service = CacheService(self._party, self._store, self._config, self._shell.submit)
        service.node, self._service = self._node, service
        if self._feed:
            service.subscription = Subscription(
                service.cache, service.intake, self._store, self._feed
            )
            self._undo.callback(service.subscription.stop)
            service.subscription.subscribed.wait(_SECONDS_TO_SUBSCRIBE)
        app = self._server.app_for(service, f"cachenet: cache {service.cache}")
        add_routes(app, service)
        self._server.start(app)

    def _watch(self) -> None:
        if service := self._service:
            service.note_progress()
            troubles, request = tuple(service.own_troubles()), self._party.request
            # A trouble may state a number of seconds, whose growth is not worth a message.
            if _without_numbers(troubles) != _without_numbers(request.troubles):
                self._party.request = request._replace(troubles=troubles)
        if not self._node.resting:
            self._store.check()


def _without_numbers(troubles: tuple[str, ...]) -> list[str]:
    return [re.sub(r"[\d.,]+", "", each) for each in troubles]
