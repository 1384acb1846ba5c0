"""An MQTT broker's address, and the connection to it."""

import contextlib
import os
import re
import selectors
import socket
import ssl
import time
from collections.abc import Iterator
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any, Literal, NamedTuple
from urllib.parse import unquote

from cachenet.errors import InputError

if TYPE_CHECKING:
    from paho.mqtt.client import Client, MQTTMessage

PASSWORD_VARIABLE = "CACHENET_MQTT_PASSWORD"
SECONDS_TO_RETRY = 2
_SECONDS_TO_LOOK_UP = 0.25
_SECONDS_TO_PING = 20
_MOST_IN_BATCH = 500
_BUSY_BATCH, _WIDE_WINDOW = 8, 20_000
_NEVER_EXPIRES = 0xFFFFFFFF
# The host follows the last @ before the topic, so a user's name may hold one, as app1@ttn does.
_URL = re.compile(
    r"mqtt(?P<tls>s)?://(?:(?P<login>[^/]*)@)?(?P<host>[\w.-]+)(?::(?P<port>\d{1,5}))?/(?P<topic>.+)"
)
_SHARED = re.compile(r"\$share/[^/]+/|\$queue/")


class Broker(NamedTuple):
    """An MQTT broker, a topic or a filter of topics on it, and how to log in."""

    host: str
    port: int
    topic: str
    tls: bool = False
    user: str | None = None
    password: str | None = None
    certificate: Path | None = None
    private_key: Path | None = None

    @classmethod
    def parse(
        cls, url: str, certificate: Path | None = None, private_key: Path | None = None
    ) -> "Broker":
        """Read mqtt[s]://[USER[:PASSWORD]@]HOST[:PORT]/FILTER, where # belongs to the filter.

        `certificate` and `private_key` are the client's PEM files. Raises `InputError`.
        """
        match = _URL.fullmatch(url)
        if not match or not 0 < int(match["port"] or 1) <= 0xFFFF:
            raise InputError(
                "--mqtt should be like mqtt://localhost:1883/sensors/#, with a topic after the "
                "host, and %2F for a slash in a password"
            )
        topic, tls = unquote(match["topic"]), bool(match["tls"])
        levels = topic.split("/")
        if "#" in levels[:-1] or any(len(each) > 1 and {*each} & {*"+#"} for each in levels):
            raise InputError(
                f"--mqtt has the filter {topic!r}: + and # must be whole levels, and # the last"
            )
        if private_key and not certificate:
            raise InputError("--mqtt-key needs its certificate: add --mqtt-cert FILE")
        if certificate and not tls:
            raise InputError("--mqtt-cert needs TLS: begin --mqtt with mqtts://")
        user, _, password = (unquote(x) or None for x in (match["login"] or "").partition(":"))
        port = int(match["port"] or (8883 if tls else 1883))
        broker = cls(match["host"], port, topic, tls, user, password, certificate, private_key)
        if certificate:
            broker._tls_context()
        return broker

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    def check_readers(self, caches: int) -> None:
        """Raise `InputError` if so many caches would not each hear every message."""
        if caches > 1 and (shared := _SHARED.match(self.topic)):
            raise InputError(
                f"--mqtt has a shared subscription, which gives each message to only one of the "
                f"{caches} caches: leave {shared[0]} out"
            )

    def matches(self, topic: str) -> bool:
        """Tell whether a message's topic falls under the filter."""
        shared = _SHARED.match(self.topic)
        wanted, levels = self.topic[shared.end() if shared else 0 :].split("/"), topic.split("/")
        if wanted[-1] == "#":
            wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
        pairs = zip(wanted, levels, strict=False)
        return len(wanted) == len(levels) and all(own in ("+", level) for own, level in pairs)

    def client(self, name: str = "", window: int | None = None) -> "Client":
        """Give a client that is ready to connect. One with a `name` has a lasting session.

        With a `window` it speaks MQTT 5, and takes so many messages before it acknowledges any.
        """
        # `replay` needs no MQTT library unless it publishes.
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
        from paho.mqtt.packettypes import PacketTypes
        from paho.mqtt.properties import Properties

        version, place = CallbackAPIVersion.VERSION2, (self.host, self.port, _SECONDS_TO_PING)
        if window:
            client = Client(version, name, protocol=MQTTProtocolVersion.MQTTv5, manual_ack=True)
            asked: Any = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            asked.ReceiveMaximum, asked.SessionExpiryInterval = window, _NEVER_EXPIRES
            client.connect_async(*place, clean_start=False, properties=asked)
        else:
            client = Client(version, name, clean_session=not name, manual_ack=True)
            client.connect_async(*place)
        if self.user:
            client.username_pw_set(self.user, self.password or os.environ.get(PASSWORD_VARIABLE))
        if self.tls:
            client.tls_set_context(self._tls_context())
        client.reconnect_delay_set(1, SECONDS_TO_RETRY)
        return client

    def _tls_context(self) -> ssl.SSLContext:
        context = ssl.create_default_context()
        if self.certificate:
            try:
                context.load_cert_chain(self.certificate, self.private_key, lambda: "")
            except OSError as error:
                raise InputError(
                    f"cannot use the certificate {self.certificate}: {error.strerror}; give PEM "
                    "files with --mqtt-cert and --mqtt-key, and a key with no passphrase"
                ) from None
        return context


class Subscriber:
    """Subscribes, reconnects for as long as it is asked, and gives the messages in batches.

    A batch is whatever has arrived. So it is one message on a quiet feed, and grows when the caller
    falls behind. All happens in the caller's thread, so no acknowledgement can reach a later
    connection, on which its number would mean another message.

    It begins with MQTT 3.1.1, which every broker speaks. There the broker decides how many messages
    may await their acknowledgement: Mosquitto sends 20, queues 1,000, and drops the rest. So at the
    first sign of a burst, the session goes on with MQTT 5 and a wide window, if it can.

    Attributes:
        subscribed: Set while the broker has granted the filter.
        trouble: Why it has not, as words that follow "the broker at HOST:PORT".
        outdated: A filter that the lasting session still has. It is None once that is dropped.
    """

    def __init__(self, broker: Broker, name: str = "", outdated: str | None = None) -> None:
        self._broker, self._name, self.outdated = broker, name, outdated
        self.subscribed, self.trouble = Event(), ""
        self._arrived: list[MQTTMessage] = []
        self._refusal = ""
        self._version: Literal["first", "trying", "settled"] = "first" if name else "settled"
        self._client = self._new_client(None)

    def batches(self, stopping: Event) -> Iterator[list["MQTTMessage"]]:
        """Yield a few times a second, until `stopping` is set.

        A batch is acknowledged when the next is asked for, unless `stopping` is set by then.
        """
        while not stopping.is_set():
            self._refusal, cause, version = "", "", self._version
            try:
                self._client.reconnect()
                yield from self._session(stopping)
            except (OSError, ValueError) as error:
                cause = f" ({getattr(error, 'strerror', None) or error})"
            finally:
                with contextlib.suppress(OSError):
                    self._client.disconnect()
            if self._version == "trying":
                # Either the wide window is to be tried now, or the broker has just refused it.
                is_next = version == "first"
                self._client = self._new_client(_WIDE_WINDOW if is_next else None)
                self._version = "trying" if is_next else "settled"
                continue
            self.subscribed.clear()
            if stopping.is_set():
                return
            hint = ""
            if self._broker.tls:
                hint = "; is its certificate trusted, and does it want --mqtt-cert?"
            self.trouble = self._refusal or f"is out of reach{cause}{hint}"
            if self._name:
                # What answers next may be another broker.
                self._version, self._client = "first", self._new_client(None)
            yield []
            stopping.wait(SECONDS_TO_RETRY / 2)

    def _new_client(self, window: int | None) -> "Client":
        client = self._broker.client(self._name, window)
        client.on_connect, client.on_subscribe = self._connected, self._granted
        client.on_unsubscribe = lambda *_: setattr(self, "outdated", None)
        client.on_message = lambda _, __, message: self._arrived.append(message)
        return client

    def _session(self, stopping: Event) -> Iterator[list["MQTTMessage"]]:
        client, link = self._client, self._client.socket()
        if not isinstance(link, socket.socket):
            return
        # The broker sends no more until it has the acknowledgements, so these must not wait.
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with selectors.DefaultSelector() as selector:
            selector.register(link, selectors.EVENT_READ)
            while client.socket():
                if not (isinstance(link, ssl.SSLSocket) and link.pending()):
                    selector.select(_SECONDS_TO_LOOK_UP)
                batch = self._arrived = []
                for count in range(_MOST_IN_BATCH):
                    if client.loop_read() or len(batch) == count:
                        break
                yield batch
                if stopping.is_set():
                    return
                for message in batch:
                    client.ack(message.mid, message.qos)
                client.loop_write()
                client.loop_misc()
                if self._version == "first" and sum(x.qos for x in batch) >= _BUSY_BATCH:
                    self._version = "trying"
                    yield self._last_batch(selector)
                    return

    def _last_batch(self, selector: selectors.BaseSelector) -> list["MQTTMessage"]:
        """Wait until the broker has read the acknowledgements, which closing would cut off.

        Gives the messages that came meanwhile and will not be sent again.
        """
        client, answered, self._arrived = self._client, set(), []
        client.on_subscribe = lambda _, __, number, *more: answered.add(number)
        _, asked = client.subscribe(self._broker.topic, qos=1)
        end = time.monotonic() + SECONDS_TO_RETRY
        while asked not in answered and time.monotonic() < end and not client.loop_read():
            selector.select(0.01)
        return [message for message in self._arrived if not message.qos]

    def _connected(self, client: "Client", _: Any, flags: Any, reason: Any, more: Any) -> None:
        if reason.is_failure:
            self._refusal = f"refused the login ({reason}): check the user and the password"
            return
        # A broker that was restarted may have forgotten the subscription.
        client.subscribe(self._broker.topic, qos=1)
        if self.outdated:
            client.unsubscribe(self.outdated)

    def _granted(self, client: "Client", _: Any, number: int, reasons: Any, more: Any) -> None:
        if reasons[0].is_failure:
            self._refusal = f"refused the filter {self._broker.topic}: check its access list"
            client.disconnect()
        else:
            self.trouble = ""
            if self._version == "trying":
                self._version = "settled"
            self.subscribed.set()
