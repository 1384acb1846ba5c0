"""A live network's coordinator: the process that the user starts, and the leader while it is up."""

import contextlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import numpy as np
from fastapi import FastAPI, HTTPException, Response
from fastapi.responses import RedirectResponse

from cachenet.base.text import first_few
from cachenet.errors import InputError
from cachenet.live import times
from cachenet.live.access import Access
from cachenet.live.config import Config
from cachenet.live.core.design import PLACE, RETIRE
from cachenet.live.core.leading import LiveLeader
from cachenet.live.core.messages import Change
from cachenet.live.core.party import Party
from cachenet.live.database import peek
from cachenet.live.plan import Places, Plan, read_setup
from cachenet.live.server import Server
from cachenet.live.service import CoordinatorService
from cachenet.live.store import MirroredStore
from cachenet.live.upgrade import record_of, upgrade_facts
from cachenet.sim.node.host import Host
from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.runtime.coordinator import coordinating
from cachenet.sim.runtime.launch import Launcher

log = logging.getLogger(__name__)
FILE = "coordinator.sqlite"
_MOST_NAMED = 5


def stored_config(folder: Path) -> Config | None:
    """Give the configuration in a state folder: the coordinator's, or if that is gone a cache's."""
    files = [folder / FILE, *sorted(folder.glob("cache-*.sqlite"))]
    return next(filter(None, (Config.stored(peek(each, "charter")) for each in files)), None)


def run_coordinator(
    plan: Plan,
    access: Access,
    folder: Path,
    launcher: Launcher,
    on_ready: Callable[[str, Config], None],
) -> NoReturn:
    """Run a network until interrupted. `on_ready` gets its URL and the configuration."""
    with contextlib.ExitStack() as undo:
        store = undo.enter_context(contextlib.closing(MirroredStore(folder / FILE)))
        server = undo.enter_context(contextlib.closing(Server(access)))
        upgrade_facts(store)
        setup, code = plan.setup(record_of(store, plan)), plan.job.code
        party = Party(store, read_setup(setup, Path(code.path) if code else None)[0])
        party.keep_time(times.now())
        _resume(plan, party, store)
        store.save()
        undo.callback(store.save)

        def make_leader(host: Host) -> LiveLeader:
            leader = LiveLeader(host, party, COORDINATOR, setup, plan.startup_timeout)
            leader.ledger.add(store.fact("ledger") or [])
            leader.is_waiting = lambda: launcher.is_restarting(leader.joined)
            service.leader = leader
            return leader

        service = CoordinatorService(party, store, plan.config, lambda ask: shell.submit(ask))
        parts = (plan.job, setup, launcher, plan.startup_timeout, make_leader)
        shell = undo.enter_context(coordinating(*parts, lambda cache: None))
        watch_caches = shell.on_tick

        def tick() -> None:
            watch_caches()
            store.save()
            service.note_progress()

        def wake() -> float:
            service.note_members()
            if store.is_ahead:
                store.save()
            return party.keep_time(times.now())

        shell.on_tick, shell.on_wake = tick, wake
        app = server.app_for(service, "cachenet: the coordinator")
        _add_page(app, service)
        server.start(app)
        with np.errstate(all="ignore"):
            shell.run(lambda: service.leader and service.leader.has_reported)
            on_ready(server.url, service.config)
            while True:
                shell.run(lambda: False)


def _resume(plan: Plan, party: Party, store: MirroredStore) -> None:
    """Make the changes that the positions file has had since the last start, and only those."""
    assert party.design
    first, model = party.design.first, party.design.model
    # A store of format 1 has the model under another name.
    if (store.fact("last model") or store.fact("model")) not in (None, model):
        log.warning("the method or its settings have changed, so it starts to learn anew")
    before: Places = store.fact("listed") or dict(zip(first.ids, first.places, strict=True))
    now = plan.listed
    if not before.keys() & now.keys():
        raise InputError(
            f"{store.file.path} holds a network with other sensors: start it as "
            "before, or give another --state"
        )
    # Degrees are compared if there are any, since their projection may differ in its last bits.
    moved = [name for name in now if name in before and tuple(before[name][-2:]) != now[name][-2:]]
    joined, retired = [n for n in now if n not in before], [n for n in before if n not in now]
    changes = [(n, PLACE, now[n]) for n in (*joined, *moved)] + [(n, RETIRE, ()) for n in retired]
    if changes:
        # This raises if the method does not suit the new sensors, before anything is stored.
        trial = [Change(2**62, order, *each) for order, each in enumerate(changes)]
        party.design.build(party.design.sensors([*party.facts.changes, *trial]), False)
    party.change(changes)
    for names, verb in ((joined, "join"), (moved, "move"), (retired, "retire")):
        if names:
            listed = first_few(names, _MOST_NAMED)
            log.info("the positions file has changed, so these sensors %s: %s", verb, listed)
    with store.transaction():
        store.set_fact("listed", now)
        store.set_fact("last model", model)
        store.set_fact("charter", plan.config.as_fact())
        store.set_fact("facts", party.facts)


def _add_page(app: FastAPI, service: CoordinatorService) -> None:
    @app.get("/", include_in_schema=False)
    async def page() -> Response:
        if not (present := service.party.view.present):
            raise HTTPException(503, "no cache is in reach yet, and only a cache has the map")
        return RedirectResponse(f"{service.config.urls[present[0]]}/")
