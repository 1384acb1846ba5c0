"""A method that had a setting's name first keeps it."""

import dataclasses
import tomllib

import numpy as np
import pytest

from cachenet import InputError, run, sweep
from cachenet.methods import named
from cachenet.plugin import Estimate, Method, Status
from cachenet.sim.scenario import Scenario, build_scenario, to_toml
from cachenet.sim.scenario.experiment import prepare
from cachenet.sim.scenario.settings import FIRST_SETTINGS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LATER = sorted(Scenario.model_fields.keys() - FIRST_SETTINGS)


def method_with(name, default, **more):
    def solve(self, problem, task):
        yield from ()
        return Estimate(np.full(problem.size, len(str(getattr(self, name)))), Status.FINISHED)

    fields = [(name, str | None, default)]
    namespace = {"solve": solve, "uses_prior": False, **more}
    return dataclasses.make_dataclass(
        "Old", fields, bases=(Method,), namespace=namespace, frozen=True
    )


def prepared(spec, **settings):
    return prepare(build_scenario({"method": spec, "windows": 1, "steps": 4, **settings}))


@pytest.mark.parametrize("name", LATER)
@pytest.mark.parametrize("default", ["own", None])
def test_its_field_wins_over_a_later_general_setting(name, default):
    with named(method_with(name, default)) as spec:
        for given, expected in (({}, default), ({name: "given"}, "given")):
            experiment = prepared(spec, **given)
            assert getattr(experiment.job.method, name) == expected
            assert getattr(experiment.scenario, name) == Scenario.model_fields[name].default
            stored = tomllib.loads(to_toml(experiment.scenario))
            assert stored.get(name) == experiment.scenario.model_dump(mode="json")[name] == expected


def test_it_wins_in_a_method_that_configures_itself():
    configure = classmethod(lambda cls, scenario, problem, graph: cls(scenario.delay))
    result = run(method=method_with("delay", "own", configure=configure), backend="inline")
    assert (result.field == 3).all()
    assert result.summary["status"] == "finished"


def test_its_value_does_not_reach_the_methods_that_it_is_compared_with():
    with named(method_with("delay", "own")) as spec:
        assert build_scenario({"method": "flood", "delay": "long"}, ["flood", spec]).delay == 0


@pytest.mark.parametrize("name", ["value_bits", "fit_noise", "tree_step"])
@pytest.mark.parametrize("as_entries", [False, True])
def test_it_keeps_a_name_that_our_own_methods_took_later(name, as_entries):
    methods = ["flood", method_with(name, "own")]
    listed = {"entries": [{"method": each} for each in methods]}
    study = listed if as_entries else {"vary": {"method": methods}}
    table = sweep(**study, **{name: "given"}, windows=1, seeds=1, jobs=1)
    alone = run(method="flood", windows=1, backend="inline").summary
    assert table["overhead_mean"].tolist() == [alone["bytes"]["overhead"], 0]


def test_a_stored_scenario_does_not_hand_it_the_general_default():
    assert "delay" not in to_toml(prepared("flood").scenario)
    assert "delay = 2" in to_toml(prepared("flood", delay=2).scenario)


def test_the_first_settings_stay_reserved():
    with pytest.raises(InputError, match="a name that cachenet uses itself"):
        run(method=method_with("loss", "own"))
