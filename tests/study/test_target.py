"""The cost of reaching an error, held against runs that stop there by themselves."""

from dataclasses import dataclass

import numpy as np
import pytest

import cachenet
from cachenet.errors import InputError
from cachenet.plugin import Estimate, Exchange, Interim, Method
from tests.helpers import rows_of, weather

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FLAT = {"readings": np.full((6, 12), 10.0), "positions": weather(12)[1]}
FLAT |= {"caches": 2, "window": 2, "windows": 2, "measurements": 2}
SMALL = {"sensors": 16, "caches": 2, "window": 2, "windows": 2, "prior": "gaussian"}


@dataclass(frozen=True)
class Scripted(Method):
    """On the flat field, its RMSE after each round is the next digit of `errors`."""

    uses_prior = False
    errors: str = "9"
    size: int = 10
    quiet: bool = False
    reliable: bool = True

    def solve(self, problem, task):
        (other,) = task.neighbours
        for digit in self.errors.split("/")[task.start % (self.errors.count("/") + 1)]:
            yield Exchange({other: bytes(self.size)}, {other: bytes}, reliable=self.reliable)
            field = np.full(problem.size, 10.0 + int(digit))
            if not self.quiet:
                yield Interim(field)
        return Estimate(field)


def swept(*entries, **settings):
    listed = [{"label": str(n), "method": Scripted} | entry for n, entry in enumerate(entries)]
    return cachenet.sweep(entries=listed, seeds=2, jobs=1, **FLAT, **settings)


@pytest.mark.parametrize(
    "channel", [{}, {"reliable": False, "loss": 0.3}, {"delay": 2, "awake": 0.5}]
)
def test_the_costs_are_those_of_a_run_that_stops_at_the_target(channel):
    radio = {"link": "ieee802154", "step_seconds": 60}
    means = swept({"errors": "9182111"}, {"errors": "9182"}, target=2.5, **radio, **channel)
    goes_on, stops = means.to_dict("records")
    for cost in ("overhead", "rounds", "airtime", "energy"):
        whole = stops.get(f"{cost}_mean") or stops[f"link_{cost}_mean"]
        assert goes_on[f"{cost}_to_target"] == pytest.approx(whole / 2, rel=1e-9)
        assert stops[f"{cost}_to_target"] == pytest.approx(whole / 2, rel=1e-9)


def test_a_dip_does_not_count_and_a_method_without_a_trace_pays_for_all():
    entries = [{"errors": "9119"}, {"errors": "911", "quiet": True}, {"errors": "1/99111"}]
    means = swept(*entries, target=2.5)
    assert means["reached_target"].tolist() == [0, 2, 2]
    # In the last, one window ends after 1 round, and the other is good enough after 3.
    np.testing.assert_equal(means["rounds_to_target"].tolist(), [np.nan, 3, 2])
    assert "airtime_to_target" not in means


def test_there_is_no_mean_over_the_lucky_seeds(tmp_path, invoke):
    errors = cachenet.sweep(method="flood", seeds=3, jobs=1, table="runs", **SMALL)["nmse"]
    flags = SMALL | {"method": "flood", "seeds": 3, "jobs": 1}
    printed = invoke("sweep", set=f"target={errors.median()}", out=tmp_path, **flags)
    (row,), runs = rows_of(tmp_path / "sweep.csv"), rows_of(tmp_path / "runs.csv")
    assert (row["reached_target"], row["overhead_to_target"]) == ("2", "")
    assert [bool(run["overhead_to_target"]) for run in runs] == list(errors <= errors.median())
    assert " 2/3 " in printed


@pytest.mark.system
def test_tuning_for_overhead_takes_the_fewest_bytes_that_reach_the_target():
    tune = {"errors": ["3", "9990", "92222"], "size": [50, 5]}
    entries = [{"tune": tune}, {"tune": tune, "tune_for": "overhead"}]
    means = swept(*entries, target=2.5)
    assert means["tuned"].tolist() == ["errors=9990, size=50", "errors=92222, size=5"]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        *(({"target": bad}, "target = ") for bad in (0, -1, "x", True, np.nan, np.inf, [1])),
        ({"vary": {"target": [1, 2]}}, "target: .* at the top"),
        ({"entries": [{"target": 1}]}, "target: .* at the top"),
        ({"entries": [{"tune": {"rho": [1, 2]}, "tune_for": "overhead"}]}, "give one at the top"),
        ({"entries": [{"tune": {"rho": [1, 2]}, "tune_for": "bytes"}]}, "tune_for = 'bytes'"),
        ({"entries": [{"tune_for": "overhead"}], "target": 1}, "without tune"),
    ],
)
def test_a_bad_target_is_refused_before_any_run(tmp_path, given, words):
    with pytest.raises(InputError, match=words):
        cachenet.sweep(out=tmp_path / "out", **given)
    assert not (tmp_path / "out").exists()


def test_a_users_method_keeps_a_setting_called_target():
    @dataclass(frozen=True)
    class Aimed(Method):
        uses_prior = False
        target: float = 0.0

        def solve(self, problem, task):
            yield from ()
            return Estimate(np.full(problem.size, self.target))

    means = cachenet.sweep(method=Aimed, target=13, seeds=1, jobs=1, **FLAT)
    assert means["rmse_mean"].tolist() == [3]
    assert "overhead_to_target" not in means
