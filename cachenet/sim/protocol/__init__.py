"""Messages, their encoding and the byte ledger, with no sockets. See docs/protocol.md."""

VERSION = 3
COORDINATOR = -1
"""The coordinator's number, where caches are 0 to C − 1."""


def party_name(party: int) -> str:
    return "coordinator" if party == COORDINATOR else f"cache {party}"
