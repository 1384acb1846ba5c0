"""State folders of format 1, in which only the coordinator knew how far the network had come.

Its record names the last step that all caches shared, and each cache's state at that step. The
coordinator hands that record on with the set-up, and each cache makes its first checkpoint of it.
"""

from typing import Any

from cachenet.errors import InputError
from cachenet.live.core.design import Design
from cachenet.live.core.messages import NEVER, Facts, Position, Span
from cachenet.live.core.party import bytes_spent
from cachenet.live.core.past import Checkpoint, Past, SavedState
from cachenet.live.plan import Plan
from cachenet.live.store import Store
from cachenet.sim.node.states import Envelope
from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.protocol.ledger import Ledger


def upgrade_facts(store: Store) -> None:
    """Give any party's store of format 1 the facts of today's."""
    if store.fact("facts") or not (config := store.fact("charter")):
        return
    progress, ledger = store.fact("progress") or {}, Ledger()
    ledger.add(progress.get("ledger", ()))
    tally = (COORDINATOR, progress.get("steps", 0), *bytes_spent(ledger, config["edges"]))
    closed = max(store.closed, NEVER if progress.get("closed") is None else progress["closed"])
    with store.transaction():
        store.set_fact("facts", Facts(config["identity"], closed, tallies=(tally,)))
        store.set_fact("ledger", progress.get("ledger", []))
        store.set_fact("format 1", True)


def record_of(store: Store, plan: Plan) -> dict[str, Any] | None:
    """Give what the caches need of a coordinator's store of format 1, if it is one."""
    if not (progress := store.fact("progress")):
        return None
    if store.fact("dense") and store.fact("model") == plan.dense_model:
        # One model now stands for both of a method's defaults.
        with store.transaction():
            store.set_fact("model", plan.parts["model"])
    try:
        return {
            "model": store.fact("model"),
            "dense": bool(store.fact("dense")),
            **progress["settled"],
        }
    except (KeyError, TypeError):
        raise InputError("the coordinator's store is damaged: restore a copy of it") from None


def inherit(
    store: Store, cache: int, record: dict[str, Any] | None, design: Design, now: int
) -> None:
    """Give a cache's store of format 1 its past. With no record, its readings are solved anew."""
    if store.fact("past") or not (record and store.fact("format 1")) or record["origin"] is None:
        return
    step, origin, everyone = record["step"], record["origin"], design.job.graph.caches
    learned = None
    together: tuple[int, ...] = ()
    if packed := record["states"].get(str(cache)):
        next_step, together, digest = Envelope.unpack(bytes.fromhex(packed))
        learned = SavedState(digest.hex(), origin + next_step - 1)
    heard = max(record["heard"].values(), default=NEVER)
    flags = record["filling"], record["dense"]
    position = Position(step, 0, origin, record["final"], heard, *flags, together)
    spans, checkpoints = [Span(origin - 1, (), False)], []
    if step >= origin:
        spans.append(Span(step, everyone, False))
        checkpoints.append(Checkpoint(position, 0, learned))
    facts = Facts(*store.fact("facts"))
    with store.transaction():
        store.set_fact("past", Past(now, "", record["model"], (), tuple(spans), tuple(checkpoints)))
        if step - origin >= design.lateness:
            # No earlier state was kept, so a late reading could not be worked in.
            store.set_fact("facts", facts._replace(frozen=step))
