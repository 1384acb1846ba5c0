"""The settings of the channel."""

from typing import Annotated

from pydantic import BeforeValidator

from cachenet.base.settings import Group, Number, Whole, not_boolean, setting


class ChannelSettings(Group, title="Loss, delay and noise"):
    """What the links and the sensors do to every method alike. All of it follows from the seed."""

    loss: Number = setting(
        0.0,
        "Probability that a message between caches is dropped. Unlike `packet_loss`, it can "
        "change the estimates.",
        le=0.9,
    )
    loss_burst: Number | None = setting(
        None,
        "Mean length of a run of losses on a link. Default: losses are independent.",
        ge=1,
        le=1000,
    )
    awake: Number = setting(
        1.0, "Share of the rounds in which a cache's radio is on.", ge=0.01, le=1
    )
    delay: Whole = setting(
        0, "A message between caches takes from 0 to this many more rounds.", le=1000
    )
    conditions: str | None = setting(
        None,
        "A CSV file that gives single links and caches their own `loss`, `delay` and `awake`, "
        "over any steps. A loss of 1 takes a link out of the graph.",
        file=True,
    )
    snr: Annotated[float, BeforeValidator(not_boolean)] | None = setting(
        None,
        "Gaussian noise on the samples, in dB below the field's mean square, or below the variance "
        "of your own readings. Default: none.",
        ge=-100,
        le=300,
    )
