"""Every setting, with its default and its check."""

from cachenet.sim.scenario.files import build_scenario, parse_assignment, read_scenario, to_toml
from cachenet.sim.scenario.settings import Scenario

__all__ = ["Scenario", "build_scenario", "parse_assignment", "read_scenario", "to_toml"]
