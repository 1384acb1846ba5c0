"""The settings of a network: its caches, their graph, and what they sample and share."""

from typing import Literal

from cachenet.base.settings import Count, Number, Positive, Seeded, Whole, setting

MAX_CACHES = 256
GraphName = Literal["complete", "ring", "line", "star", "grid", "geometric"]
AnchorStrategy = Literal["union", "pairwise", "global"]


class NetworkSettings(Seeded, title="Network"):
    """How caches are laid over some sensors."""

    caches: Count = setting(4, "Number of caches, C.", le=MAX_CACHES, flag="C")
    graph: GraphName = setting("complete", "Which caches are neighbours.", flag="")
    edges: tuple[tuple[Whole, Whole], ...] | None = setting(
        None, "Pairs of neighbours, such as [[0, 1], [1, 2]], in place of `graph`."
    )
    radius: Positive | None = setting(
        None, "Reach of a cache in the geometric graph. Default: just enough to connect it."
    )
    coverage: tuple[tuple[str | int, ...], ...] | None = setting(
        None, "One list of sensor ids per cache. Default: a balanced split of the area."
    )
    overlap: Number = setting(
        0.0, "Each cache also covers the nearest other sensors: this share of its own number."
    )
    measurements: Count | Literal["all"] | None = setting(
        None,
        "Sensors that each cache samples at each step, M. Default: 5, or a fifth of your own.",
        flag="M|all",
    )
    anchors: Count | None = setting(
        None,
        "Sensors at which two neighbours compare their estimates at each step, Q. "
        "Default: 25, or a quarter of your own.",
        flag="Q",
    )
    anchor_strategy: AnchorStrategy = setting("union", "Which sensors may be anchors.", flag="")
