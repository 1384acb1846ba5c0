"""The settings of the two drivers."""

from typing import Literal

from cachenet.base.settings import Group, Number, Positive, setting


class RuntimeSettings(Group, title="Processes"):
    """How a run is carried out. None of these changes an estimate."""

    backend: Literal["processes", "inline"] = setting(
        "processes", "One process per cache, or all of them in this one.", flag=""
    )
    encryption: Literal["none", "curve"] = setting(
        "none", "Encryption on loopback. Off loopback it is curve, unless --insecure is given."
    )
    timeout: Number = setting(
        10.0, "Seconds within which a silent cache or link is given up.", ge=0.5, le=86_400
    )
    startup_timeout: Positive = setting(120.0, "Seconds to wait for all caches to appear.")
    allow_missing_links: bool = setting(
        False, "Go on, degraded, if some links between caches never connect.", flag=""
    )
    scheduler_hints: bool = setting(
        True, "On Linux, ask the scheduler to treat cachenet's own processes as batch jobs."
    )
