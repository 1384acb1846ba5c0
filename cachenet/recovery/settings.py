"""The settings of the priors."""

import math
from typing import Annotated, Any, Literal

from pydantic import PlainSerializer, PlainValidator

from cachenet.base.settings import Group, Number, Positive, setting

PriorName = Literal["sparse", "weighted", "gaussian"]


def checked_bounds(value: Any) -> tuple[float, float]:
    """Give the setting `bounds` as two numbers, or raise `ValueError`. None leaves a side open."""
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("should be a list of two numbers")
    low, high = (
        side if each is None else each
        for each, side in zip(value, (-math.inf, math.inf), strict=True)
    )
    try:
        if any(isinstance(each, bool) for each in value):
            raise TypeError
        low, high = float(low), float(high)
    except (TypeError, ValueError, OverflowError):
        raise ValueError("should be a list of two numbers") from None
    if not low < high:
        raise ValueError("should have a first number that is less than the second")
    return low, high


def plain_bounds(bounds: Any) -> list[float | None]:
    """Give bounds as JSON can hold them, with None for an open side."""
    return [each if math.isfinite(each) else None for each in bounds]


Bounds = Annotated[
    tuple[float, float],
    PlainValidator(checked_bounds),
    PlainSerializer(plain_bounds, when_used="json"),
]


class PriorSettings(Group, title="Prior"):
    """What a plausible field is taken to be."""

    prior: PriorName | None = setting(
        None,
        "What the method assumes of the field. Default: sparse if it is synthetic, else gaussian.",
        flag="",
    )
    kernel_length: Positive | None = setting(
        None,
        "Length of the Matérn 3/2 kernel, in the positions' unit (km for latitude and longitude). "
        "Default: half the width of the field, and of its clusters.",
    )
    kernel_nugget: Positive = setting(0.02, "Variance that is a sensor's own, against 1 shared.")
    kernel_memory: Number = setting(0.9, "Correlation between consecutive steps.", lt=1)
    kernel_form: Literal["exact", "large"] | None = setting(
        None, "The kernel itself, or low rank plus local terms. Default: large above 2,000 sensors."
    )
    bounds: Bounds | None = setting(
        None,
        "The lowest and the highest possible value, such as [0,100] or [0,inf]. "
        "No estimate leaves them, nor does an interval that is drawn.",
    )
    standardise: bool | None = setting(
        None, "Remove the units before solving. Default: only on your own data."
    )
