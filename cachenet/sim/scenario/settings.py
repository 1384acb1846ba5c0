"""A scenario: every package's group of settings side by side, and those of the chosen method.

Checks that need the data are made where the data is first used.

A user's method may have had a setting before cachenet took its name for a general one. The method
then keeps the name: the value is the method's, and the general setting stays at its default. So
`scenario.delay` is always the general setting, while the method's value is among the scenario's
extra ones, and is what `for_methods` and `model_dump` give.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING
from typing import Annotated, Any, Literal, get_args, get_type_hints

from pydantic import BeforeValidator, ConfigDict, create_model
from pydantic.fields import FieldInfo

from cachenet.base.settings import Count, Group, Whole, marked, not_boolean, setting
from cachenet.errors import InputError
from cachenet.files.options import ReadOptions
from cachenet.methods import BUILT_IN, built_in_names, find
from cachenet.recovery.interface import Method
from cachenet.recovery.options import settings_of
from cachenet.recovery.payloads import ValueBits
from cachenet.recovery.settings import PriorSettings
from cachenet.sim.protocol.settings import ChannelSettings
from cachenet.sim.radio.settings import RadioSettings
from cachenet.sim.runtime.settings import RuntimeSettings
from cachenet.world.field_settings import FieldSettings
from cachenet.world.network_settings import NetworkSettings

_RESERVED = ("format", "scenario", "out", "save_arrays", "on_message")
"""A scenario file's version, and the arguments of `cachenet.run`."""
_OF_SOME_METHODS = ("anchors", "anchor_strategy", "max_rounds")
_OF_KERNEL = ("kernel_length", "kernel_nugget", "kernel_memory", "kernel_form")
FIRST_SETTINGS = frozenset(
    """
    method max_rounds window windows start stride readings positions history trace seed caches
    graph edges radius coverage overlap measurements anchors anchor_strategy prior kernel_length
    kernel_nugget kernel_memory kernel_form standardise sensors steps block_size sources
    correlation_length source_correlation lowpass markov_states markov_stay backend encryption
    loss timeout startup_timeout allow_missing_links scheduler_hints link coordinator_at
    broadcast packet_loss battery_mah step_seconds link_packet_bytes link_fragment_bytes
    link_header_bytes link_ack_bytes link_turnaround_seconds link_bits_per_second link_channel
    link_duty_cycle link_send_ma link_listen_ma link_sleep_ma link_volts link_spreading_factor
    link_bandwidth_hz link_coding_rate link_preamble link_implicit_header link_low_rate column
    only_rows id_column time_column coordinates step missing skip_unplaced date_order timezone
    decimal encoding sheet layout
    """.split()  # noqa: SIM905
)
"""The general settings that are as old as `cachenet.plugin`. Never add to them."""
_LATER_METHOD_SETTINGS = frozenset({"value_bits", "fit_noise", "tree_step"})


class RunSettings(Group, title="Method and windows"):
    """Which method solves which windows of which data."""

    method: str = setting(
        "cosr-aa",
        "How the caches recover the field: a method's name, or your own file.py.",
        flag="NAME|FILE",
    )
    max_rounds: Count = setting(3000, "Most rounds of messages in a window.", flag="ROUNDS")
    window: Count = setting(4, "Steps that are recovered together, W.", le=1024, flag="W")
    windows: Count | Literal["all"] | None = setting(
        None, "Number of windows to solve. Default: 10, if the data is that long.", flag="K|all"
    )
    start: Whole = setting(0, "First step of the first window.", flag="STEP")
    stride: Count = setting(1, "Steps from the start of one window to the next.", flag="STEPS")
    readings: tuple[str, ...] | None = setting(
        None, "Your own readings: a file or a folder.", flag="FILE", file=True
    )
    positions: str | None = setting(
        None, "A file of your own sensors' ids, with x/y or lat/lon.", flag="FILE", file=True
    )
    history: Count | str | None = setting(
        None,
        "Learn the prior from past readings: a file, or a number of first steps.",
        flag="FILE|STEPS",
        file=True,
    )
    trace: bool = setting(
        False, "Record the error after each round in trace.csv, as harness traffic."
    )


# pydantic lists the fields of the last base first.
class Scenario(
    ReadOptions,
    RadioSettings,
    RuntimeSettings,
    ChannelSettings,
    FieldSettings,
    PriorSettings,
    NetworkSettings,
    RunSettings,
):
    """All settings of a run, under flat names. Make one with `build_scenario`.

    The methods' own settings are its extra attributes. None stands for a default that depends on
    the data; the setting's description says how.
    """

    model_config = ConfigDict(extra="allow")

    def for_methods(self) -> "AllSettings":
        """Give the view that a method's `configure` gets."""
        return AllSettings(self)

    def files(self) -> dict[str, list[str]]:
        """Give, for each setting that names files or folders of data, their paths."""
        values, own = self.model_dump(), method_settings(find(self.method).method)
        return {
            name: [value] if isinstance(value, str) else list(value)
            for name, field in (type(self).model_fields | own.model_fields).items()
            if marked(field, "file") and isinstance(value := values.get(name), str | tuple)
        }


class AllSettings:
    """A scenario's settings as attributes, with the defaults of all of cachenet's own methods."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario

    def __getattr__(self, name: str) -> Any:
        if name in (own := self._scenario.model_extra or {}):
            return own[name]
        if not hasattr(self._scenario, name) and name in built_in_settings():
            return built_in_settings()[name].default
        return getattr(self._scenario, name)


def with_own(scenario: Scenario, values: Mapping[str, Any]) -> Scenario:
    """Give a copy with these values for the methods' own settings, whatever their names."""
    copy = scenario.model_copy()
    copy.__pydantic_extra__ = {**(scenario.model_extra or {}), **values}
    copy.model_fields_set.update(values)
    return copy


@functools.lru_cache(maxsize=64)
def method_settings(method: type[Method]) -> type[Group]:
    """Make a group of settings from the fields of a method's dataclass."""
    configures = _configures_itself(method)
    try:
        hints = get_type_hints(method)
    except NameError:
        hints = {}  # The names in the annotations exist only for a type checker.
    fields: dict[str, Any] = {}
    for name, field in settings_of(method).items():
        default = field.default if field.default_factory is MISSING else field.default_factory()
        # A method that configures itself may fill such fields from anything.
        if configures and (default is MISSING or name in FIRST_SETTINGS):
            continue
        if hasattr(Scenario, name) or name in (*FIRST_SETTINGS, *_RESERVED):
            raise InputError(
                f"{method.__name__} has a field called {name}, a name that cachenet uses itself: "
                "rename it, or override `configure` to fill it from the scenario"
            )
        kind: Any = hints.get(name, Any if default is MISSING or default is None else type(default))
        if {int, float} & (kinds := {kind, *get_args(kind)}) and bool not in kinds:
            kind = Annotated[kind, BeforeValidator(not_boolean)]
        notes = field.metadata
        fields[name] = (
            kind,
            setting(
                ... if default is MISSING else default,
                notes.get("description", f"A setting of {method.__name__}."),
                flag=notes.get("flag"),
                file=notes.get("file", False),
                **notes.get("limits", {}),
            ),
        )
    return create_model(method.__name__, __base__=_MethodGroup, **fields)


@functools.cache
def built_in_settings() -> dict[str, FieldInfo]:
    """Give the settings of cachenet's own methods. Any scenario may hold them."""
    groups = [method_settings(find(name).method) for name in built_in_names()]
    return {name: field for group in groups for name, field in group.model_fields.items()}


def names_kept_by(spec: str) -> set[str]:
    """Give the settings that a user's method may have had before cachenet's own methods did."""
    found = find(spec)
    if not found.shipped:
        return set()
    shared = {"value_bits"} if issubclass(found.method, ValueBits) else set()
    return (method_settings(found.method).model_fields.keys() & _LATER_METHOD_SETTINGS) - shared


def methods_with(name: str) -> list[str]:
    """Give those of cachenet's own methods on which a setting has an effect."""
    classes = {method: find(method).method for method in built_in_names()}
    return [
        method
        for method, each in classes.items()
        if name in (*each.reads, *method_settings(each).model_fields)
    ]


class _MethodGroup(Group):
    model_config = ConfigDict(arbitrary_types_allowed=True, protected_namespaces=())


def unused_warnings(given: Iterable[str], scenarios: Sequence[Scenario]) -> list[str]:
    """One line for each of the `given` settings that none of the scenarios uses."""
    unused = [_unused(scenario) for scenario in scenarios]
    return [
        f"{name} has no effect here: it is for {unused[0][name]}"
        for name in given
        if all(name in each for each in unused)
    ]


def ignored_settings(scenario: Scenario) -> set[str]:
    """Give the settings that certainly change nothing in a scenario."""
    if scenario.method in BUILT_IN:
        return set(_unused(scenario))
    # A user's method may read the anchors or the kernel without saying so, and anything at all
    # if it configures itself.
    if _configures_itself(find(scenario.method).method):
        return set()
    return _unused(scenario).keys() - {*_OF_SOME_METHODS, *_OF_KERNEL}


def _configures_itself(method: type[Method]) -> bool:
    return next(each for each in method.__mro__ if "configure" in vars(each)) is not Method


def _unused(scenario: Scenario) -> dict[str, str]:
    """{setting: what it is for}."""
    method = find(scenario.method).method
    # Nobody can tell which settings a user's own `configure` reads.
    unknown = scenario.method not in BUILT_IN and "configure" in vars(method)
    used = (*method.reads, *method_settings(method).model_fields)
    unused = {
        name: f"--method {' or '.join(methods_with(name))}"
        for name in (*_OF_SOME_METHODS, *built_in_settings())
        if name not in used and not unknown
    }
    if not method.uses_prior:
        unused["prior"] = "methods without a model of their own"
    if scenario.link is None:
        unused |= dict.fromkeys(RadioSettings.model_fields.keys() - {"link"}, "--link")
    if scenario.graph != "geometric" or scenario.edges is not None:
        unused["radius"] = "--graph geometric"
    if scenario.readings:
        unused |= dict.fromkeys(FieldSettings.model_fields.keys() - {"seed"}, "the synthetic field")
    elif scenario.history is None:
        unused |= dict.fromkeys(ReadOptions.model_fields, "your own --readings")
        if scenario.prior != "gaussian" and method.uses_prior:
            unused |= dict.fromkeys(_OF_KERNEL, "--prior gaussian, or your own --readings")
    if not (scenario.loss or scenario.conditions):
        unused["loss_burst"] = "a loss above 0"
    own = method_settings(method).model_fields
    return {name: purpose for name, purpose in unused.items() if name not in own}
