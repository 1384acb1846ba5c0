"""The settings of the paper's synthetic field."""

from cachenet.base.settings import Count, Positive, Seeded, Share, setting

MAX_SYNTHETIC_SENSORS = 250_000
MAX_SYNTHETIC_STEPS = 1_000_000


class FieldSettings(Seeded, title="Synthetic field"):
    """The size of the synthetic field, and how its sources move."""

    sensors: Count = setting(
        100,
        "Sensors in the synthetic field: a square number. For your own, give `positions`.",
        le=MAX_SYNTHETIC_SENSORS,
        flag="N",
    )
    steps: Count | None = setting(
        None,
        "Number of steps in the synthetic field, T. Default: 125, or what the windows need.",
        le=MAX_SYNTHETIC_STEPS,
    )
    block_size: Positive = setting(100.0, "Side of the block that holds one sensor, in metres.")
    sources: Count = setting(10, "Number of Gaussian sources, S.", le=1000)
    correlation_length: Positive = setting(800.0, "Reach of a source, η₁, in metres.")
    source_correlation: Share = setting(0.9, "Step-to-step correlation α of a source's amplitude.")
    lowpass: Share = setting(0.1, "Share of DCT coefficients that the smooth amplitude keeps.")
    markov_states: Count = setting(10, "States of the Markov-chain amplitude.", le=10_000)
    markov_stay: Share = setting(0.8, "Probability that the Markov chain keeps its state.")
