"""Whole numbers as bits: Rice codes that adapt to the numbers' sizes, and a code for sets.

No rounded number has a say in how bits are parsed, so hosts whose numerical libraries differ still
read each other. Bits are held as text of 0 and 1, which Python slices and searches quickly.
"""

from collections.abc import Sequence, Set

from cachenet.plugin import MalformedError

CONTEXTS = 7
LONGEST_NUMBER = 56
"""No number may have more binary digits than this."""
_LONGEST_UNARY = 6
_HIGHEST_ORDER = 48


def rice(number: int, order: int) -> str:
    """Code a number that is not negative and is expected to be about 2^order.

    The quotient by 2^order goes in unary, as ones and a zero, and the remainder follows. A large
    quotient goes on in Elias's gamma code, so that a spike costs only twice its logarithm.
    """
    quotient = number >> order
    remainder = format(number - (quotient << order), f"0{order}b") if order else ""
    if quotient < _LONGEST_UNARY:
        return "1" * quotient + "0" + remainder
    digits = format(quotient - _LONGEST_UNARY + 1, "b")[1:]
    return "1" * (_LONGEST_UNARY + len(digits)) + "0" + digits + remainder


def unsigned(number: int) -> int:
    """Give a number's place in the order 0, 1, −1, 2, −2, so positive ones are a little cheaper."""
    return 2 * abs(number) - (number > 0)


def signed(place: int) -> int:
    """Undo `unsigned`."""
    return (place + 1) // 2 if place % 2 else -(place // 2)


def to_payload(bits: str) -> bytes:
    """Pack bits, without the zero bytes at the end, which `Reader` supplies."""
    length = -(-len(bits) // 8)
    return int(bits.ljust(8 * length, "0") or "0", 2).to_bytes(length).rstrip(b"\0")


class Reader:
    """Reads a payload's bits from the first on, and then any number of zeros."""

    def __init__(self, payload: bytes) -> None:
        self._bits = format(int.from_bytes(payload), f"0{8 * len(payload)}b")
        self._place = 0

    def take(self, count: int) -> int:
        """Read a number of `count` bits."""
        self._place += count
        return int(self._bits[self._place - count : self._place].ljust(count, "0") or "0", 2)

    def rice(self, order: int) -> int:
        """Undo `rice`."""
        zero = self._bits.find("0", self._place)
        quotient = (zero if zero >= 0 else max(len(self._bits), self._place)) - self._place
        self._place += quotient + 1
        if (digits := quotient - _LONGEST_UNARY) + order > LONGEST_NUMBER:
            raise MalformedError("a number is too large")
        if digits >= 0:
            quotient = (1 << digits) + self.take(digits) + _LONGEST_UNARY - 1
        return (quotient << order) + self.take(order) if order else quotient

    @property
    def left(self) -> int:
        """How many bits are unread, up to the last 1."""
        return max(self._bits.rfind("1") + 1 - self._place, 0)

    def finish(self) -> None:
        """Refuse a payload that holds more than was read."""
        if self.left:
            raise MalformedError("it is longer than its content")


class Adaptive:
    """Rice codes for signed numbers, whose order follows the sizes that a link has carried.

    A number is expected to be as large as its context's were, times how much larger than that the
    last few numbers of this message were. Only +, × and / are used, which all machines round alike.

    Attributes:
        sizes: For each context, the running mean of its numbers' sizes.
    """

    def __init__(self, sizes: Sequence[float] = ()) -> None:
        self.sizes = list(sizes) or [4.0] * CONTEXTS
        self._ratio = 1.0

    def write(self, number: int, context: int) -> str:
        """Code a number."""
        size = unsigned(number)
        bits = rice(size, self._order(context))
        self._note(size, context)
        return bits

    def read(self, reader: Reader, context: int) -> int:
        """Undo `write`."""
        size = reader.rice(self._order(context))
        self._note(size, context)
        return signed(size)

    def _order(self, context: int) -> int:
        return min(int(self.sizes[context] * self._ratio * 0.55).bit_length(), _HIGHEST_ORDER)

    def _note(self, size: int, context: int) -> None:
        usual = self.sizes[context]
        ratio = min((size + 1) / (usual + 1), 6 * self._ratio)
        self._ratio += 0.15 * (ratio - self._ratio)
        self.sizes[context] += 0.08 * (min(size, 8 * usual + 4) - usual)


def write_sparse(numbers: Sequence[int]) -> str:
    """Code signed numbers that dwindle to mostly zeros, as the end of a payload.

    Each one that is not zero goes as the gap before it, its size and its sign. A 1 marks the end.
    """
    usual, bits, last = _Usual(), [], -1
    for place, number in enumerate(numbers):
        if number:
            gap, size, last = place - last - 1, abs(number) - 1, place
            bits += [rice(gap, usual.gap_order), rice(size, usual.size_order(gap))]
            bits.append("1" if number < 0 else "0")
            usual.note(gap, size)
    return "".join(bits) + "1"


def read_sparse(reader: Reader, count: int) -> list[int]:
    """Undo `write_sparse` for so many numbers."""
    usual, numbers, place = _Usual(), [0] * count, -1
    while reader.left > 1:
        gap = reader.rice(usual.gap_order)
        size, place = reader.rice(usual.size_order(gap)), place + gap + 1
        if place >= count:
            raise MalformedError("it holds too many numbers")
        numbers[place] = -size - 1 if reader.take(1) else size + 1
        usual.note(gap, size)
    if not reader.take(1):
        raise MalformedError("it is cut short")
    return numbers


class _Usual:
    """Running means of the gaps and the sizes so far. A number after a gap is likely smaller."""

    def __init__(self) -> None:
        self._gap, self._size = 0.0, 24.0

    @property
    def gap_order(self) -> int:
        return int(0.6 * self._gap).bit_length()

    def size_order(self, gap: int) -> int:
        return min(int(0.6 * self._size / (1 + gap)).bit_length(), _HIGHEST_ORDER)

    def note(self, gap: int, size: int) -> None:
        self._gap += 0.5 * (gap - self._gap)
        self._size = 0.3 * self._size / (1 + gap) + 0.7 * size


class SetCode:
    """Names the sensors that were sampled, by how they differ from a likely set.

    It is a 0 for the planned set. Else it is a 1, the nearest of four likely sets, and the gaps
    between the differences. Those sets are the planned one, the last one, none, and all.
    """

    def __init__(self, pool: Sequence[int], planned: Set[int], last: Sequence[int]) -> None:
        """Every set is a part of `pool`, which is in rising order."""
        self._pool, self._planned, self._last = pool, planned, last

    def write(self, members: Set[int]) -> str:
        """Code a set."""
        if members == self._planned:
            return "0"
        differences = [members ^ likely for likely in self._likely_sets()]
        nearest = min(range(len(differences)), key=lambda each: len(differences[each]))
        places = [place for place, each in enumerate(self._pool) if each in differences[nearest]]
        order = self._gap_order(len(places))
        gaps = (rice(b - a - 1, order) for a, b in zip([-1, *places], places, strict=False))
        return f"1{nearest:02b}{rice(len(places), 0)}{''.join(gaps)}"

    def read(self, reader: Reader) -> Set[int]:
        """Undo `write`."""
        if not reader.take(1):
            return self._planned
        members, count, place = set(self._likely_sets()[reader.take(2)]), reader.rice(0), -1
        for _ in range(count):
            place += 1 + reader.rice(self._gap_order(count))
            if place >= len(self._pool):
                raise MalformedError("it names a sensor that the sender's side does not cover")
            members ^= {self._pool[place]}
        return members

    def _likely_sets(self) -> list[Set[int]]:
        pool = set(self._pool)
        return [self._planned, pool.intersection(self._last), set(), pool]

    def _gap_order(self, count: int) -> int:
        return (len(self._pool) // (2 * count + 1)).bit_length()
