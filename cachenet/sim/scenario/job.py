"""From a scenario and a network to the job that a driver runs. No reading is needed for that."""

import math
from typing import Any

from cachenet.base.arrays import Floats
from cachenet.errors import InputError
from cachenet.methods import find
from cachenet.recovery.interface import Problem
from cachenet.recovery.kernels import build_prior, kernel_of
from cachenet.recovery.prior import NO_PRIOR
from cachenet.sim.node.job import Job
from cachenet.sim.protocol.channel import Channel
from cachenet.sim.protocol.sizes import message_costs
from cachenet.sim.scenario.settings import Scenario, method_settings, with_own
from cachenet.world.layout import Network

# A whole window must fit one frame.
MAX_WINDOW_ENTRIES = 4_000_000


def with_defaults(
    scenario: Scenario, network: Network, *, synthetic: bool, **more: Any
) -> Scenario:
    """Fill in the method's defaults, those that depend on the network, and `more`."""
    method = find(scenario.method).method
    own, given = method_settings(method).model_fields, scenario.model_extra or {}
    scenario = with_own(scenario, {k: v.default for k, v in own.items() if given.get(k) is None})
    defaults = {
        "prior": "sparse" if synthetic else "gaussian",
        "measurements": network.sample_plan.per_step,
        "anchors": network.anchor_plan.per_step,
        "standardise": not synthetic,
    }
    if method.defaults(scenario.for_methods()).get("anchors", 0) is None:
        del defaults["anchors"]
    unset = {k: v for k, v in (defaults | more).items() if getattr(scenario, k, None) is None}
    return scenario.model_copy(update=unset)


def build_job(
    scenario: Scenario,
    network: Network,
    history: Floats | None = None,
    grid_side: int | None = None,
) -> Job:
    """Build the prior and configure the method, for a scenario that went through `with_defaults`.

    Args:
        scenario: The settings.
        network: The caches and their sensors.
        history: (T, N) past readings, NaN where one is missing.
        grid_side: The side of the square grid that the sensors form, if they do.
    """
    found, sensors = find(scenario.method), len(network.sensors)
    if (entries := scenario.window * sensors) > MAX_WINDOW_ENTRIES:
        raise InputError(
            f"window = {scenario.window} holds {entries:,} readings, and the limit is "
            f"{MAX_WINDOW_ENTRIES:,}: use at most {MAX_WINDOW_ENTRIES // sensors}"
        )
    if found.method.stateful is True and scenario.stride > scenario.window:
        raise InputError(
            f"{found.name} carries state from step to step, and stride = {scenario.stride} would "
            f"leave steps out: use at most {scenario.window}, the window"
        )
    kernel, prior = kernel_of(scenario, network.positions), NO_PRIOR
    if found.method.uses_prior:
        places, scalable = network.positions, found.method.scalable
        prior = build_prior(scenario, kernel, scenario.window, places, grid_side, history, scalable)
    encrypted = scenario.encryption == "curve"
    problem = Problem(
        window=scenario.window,
        sensors=sensors,
        prior=prior,
        anchor_plan=network.anchor_plan,
        standardise=bool(scenario.standardise),
        encrypted=encrypted,
        positions=network.positions,
        measurements=network.sample_plan.per_step,
        kernel=kernel,
        message_costs=message_costs(encrypted),
        traced=scenario.trace,
        bounds=scenario.bounds or Problem.bounds,
    )
    method = found.method.configure(scenario.for_methods(), problem, network.graph)
    return Job(
        found.name,
        method if history is None else method.learn(history, problem),
        problem,
        network.graph,
        _channel(scenario),
        scenario.timeout,
        most_rounds=max(10 * scenario.max_rounds, Job.most_rounds),
        code=found.shipped,
        transcribed=scenario.link is not None,
        scheduler_hints=scenario.scheduler_hints,
        allow_missing_links=scenario.allow_missing_links,
    )


def _channel(scenario: Scenario) -> Channel:
    loss, burst = scenario.loss, scenario.loss_burst
    check_burst(burst, loss)
    return Channel(loss, scenario.seed, burst, scenario.awake, scenario.delay)


def check_burst(burst: float | None, loss: float) -> None:
    """Refuse runs of losses that are too short, since a message arrives between any two."""
    if burst is not None and burst < (least := round(loss / (1 - loss), 9)):
        raise InputError(
            f"loss_burst = {burst:g} is too short for loss = {loss:g}, since runs of losses would "
            f"have to touch: use at least {math.ceil(100 * least) / 100:g}"
        )
