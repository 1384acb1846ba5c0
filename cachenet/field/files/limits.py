"""How much of a user's data is taken. docs/own-data.md states the same numbers."""

from cachenet.errors import InputError

MAX_SENSORS = 5_000
MAX_STEPS = 2_000_000
MAX_READINGS = 100_000_000
MAX_TEXT_BYTES = 2 * 10**9
MAX_WORKBOOK_BYTES = 100 * 10**6


def check_size(name: str, steps: int, sensors: int, fewer_steps: str = "use fewer steps") -> None:
    if sensors > MAX_SENSORS:
        raise InputError(
            f"{name}: has {sensors:,} sensors, and the limit is {MAX_SENSORS:,}; use fewer"
        )
    if steps > MAX_STEPS:
        raise InputError(
            f"{name}: has {steps:,} steps, and the limit is {MAX_STEPS:,}; {fewer_steps}"
        )
    if steps * sensors > MAX_READINGS:
        raise InputError(
            f"{name}: has {steps:,} steps of {sensors:,} sensors, and the limit is "
            f"{MAX_READINGS:,} readings; {fewer_steps}"
        )
