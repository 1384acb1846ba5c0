"""The byte ledger. Each byte is entered once, under its sender; docs/bytes.md has the classes."""

import operator
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from cachenet.sim.protocol import COORDINATOR

COLUMNS = ("messages", "payload", "peer", "control", "harness")
_MESSAGES, _PAYLOAD, _PEER, _CONTROL, _HARNESS = range(len(COLUMNS))


def _empty_row() -> list[int]:
    return [0] * len(COLUMNS)


def by_class(row: Sequence[int]) -> dict[str, int]:
    return {
        "payload": row[_PAYLOAD],
        "peer": row[_PEER],
        "control": row[_CONTROL],
        "overhead": row[_PEER] + row[_CONTROL],
        "harness": row[_HARNESS],
    }


class Ledger:
    """Rows of `COLUMNS`, per directed link and per round. `messages` leaves out the harness's."""

    def __init__(self) -> None:
        self.links: defaultdict[tuple[int, int], list[int]] = defaultdict(_empty_row)
        self.rounds: defaultdict[int, list[int]] = defaultdict(_empty_row)

    def count(self, sender: int, receiver: int, round_: int, wire: int, payload: int = 0) -> None:
        """Enter a message that the method needs."""
        link, in_round = self.links[sender, receiver], self.rounds[round_]
        link[_MESSAGES] += 1
        in_round[_MESSAGES] += 1
        if sender == COORDINATOR or receiver == COORDINATOR:
            link[_CONTROL] += wire
            in_round[_CONTROL] += wire
        else:
            link[_PEER] += wire
            in_round[_PEER] += wire
            link[_PAYLOAD] += payload
            in_round[_PAYLOAD] += payload

    def count_all(self, messages: Mapping[tuple[int, int, int, int], Sequence[int]]) -> None:
        """Enter many messages, given as {(sender, receiver, wire, payload): the round of each}."""
        alike: defaultdict[tuple[int, int, int, int, int], Counter[int]] = defaultdict(Counter)
        for (sender, receiver, wire, payload), rounds in messages.items():
            is_control = COORDINATOR in (sender, receiver)
            row = (1, 0, 0, wire, 0) if is_control else (1, payload, wire, 0, 0)
            _add_to(self.links[sender, receiver], [len(rounds) * each for each in row])
            alike[row].update(rounds)
        for row, numbers in alike.items():
            for column, amount in enumerate(row):
                if amount:
                    for round_, number in numbers.items():
                        self.rounds[round_][column] += number * amount

    def count_harness(self, sender: int, receiver: int, wire: int) -> None:
        self.links[sender, receiver][_HARNESS] += wire

    def totals(self) -> dict[str, int]:
        columns = zip(_empty_row(), *self.links.values(), strict=True)
        return by_class([sum(column) for column in columns])

    def link_rows(self) -> list[list[int]]:
        """[sender, receiver, *COLUMNS]."""
        return [[*link, *row] for link, row in sorted(self.links.items())]

    def round_rows(self) -> list[list[int]]:
        """[round, *COLUMNS]."""
        return [[round_, *row] for round_, row in sorted(self.rounds.items())]

    def add(self, links: Iterable[Sequence[int]], rounds: Iterable[Sequence[int]] = ()) -> None:
        """Add another ledger's rows."""
        for sender, receiver, *row in links:
            _add_to(self.links[sender, receiver], row)
        for round_, *row in rounds:
            _add_to(self.rounds[round_], row)

    def hand_over(self) -> "Ledger":
        """Move everything entered so far to a new ledger."""
        taken = Ledger()
        taken.links, self.links = self.links, taken.links
        taken.rounds, self.rounds = self.rounds, taken.rounds
        return taken


def _add_to(row: list[int], other: Sequence[int]) -> None:
    row[:] = map(operator.add, row, other)
