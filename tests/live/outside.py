"""One cache's store, routes and subscription in the test's own process, with no network behind."""

import contextlib

import httpx
import numpy as np

from cachenet.live.access import Access
from cachenet.live.broker import Broker
from cachenet.live.core.party import StoredField
from cachenet.live.core.past import CacheParty
from cachenet.live.feeds import Feed, Mapping
from cachenet.live.mqtt import Subscription
from cachenet.live.routes import add_routes
from cachenet.live.server import Server
from cachenet.live.service import CacheService
from cachenet.live.store import Store
from tests.live.support import FIRST, a_config, until

STEP = int(FIRST.timestamp()) // 600


class LoneCache(contextlib.ExitStack):
    def __init__(self, folder, sensors=("a", "b", "c"), **changes):
        super().__init__()
        places = np.random.default_rng(0).random((len(sensors), 2)) * 100
        own = {"sensors": list(sensors), "positions": places.tolist(), "centres": [(0, 0)]}
        own |= {"coverage": [list(range(len(sensors)))], "edges": [], "urls": [None]}
        self.store = self.enter_context(contextlib.closing(Store(folder / "cache-0.sqlite")))
        party = CacheParty(0, self.store, None, 0)
        self.service = CacheService(party, self.store, a_config(**own | changes), None)

    def serve(self):
        server = self.enter_context(contextlib.closing(Server(Access())))
        self.app = server.app_for(self.service, "a cache")
        add_routes(self.app, self.service)
        server.start(self.app)
        self.address = ("127.0.0.1", int(server.url.rpartition(":")[2]))
        return self.enter_context(httpx.Client(base_url=server.url, trust_env=False, timeout=60))

    def subscribe(self, url, *, merge=False, wait=True, login=(), **places):
        feed = Feed(Broker.parse(url, *login), Mapping(**places), merge)
        subscription = Subscription(0, self.service.intake, self.store, feed)
        self.callback(subscription.stop)
        if wait:
            until(subscription.subscribed.is_set)
        return subscription

    def put(self, fields, marks=None):
        """Store fields from the step `STEP` on, with a tenth of each value as its deviation."""
        with self.store.transaction():
            for at, field in enumerate(map(np.array, fields)):
                own = np.array(marks[at] if marks else np.zeros(len(field)), np.uint8)
                row = StoredField(STEP + at, False, "converged", own, field, field / 10)
                self.store.put_fields(row.step, row.step, [row])

    def counted(self, rule="accepted"):
        return self.service.intake.counts[rule]

    def readings(self, sensor):
        """Give the mean reading of each step that has one."""
        return list(self.store.series(self.service.config.index[sensor], 0, 2**62)[1].values())
