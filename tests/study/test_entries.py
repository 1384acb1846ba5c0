"""Study files: entries, [vary], tuning and traces, held against single runs."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cachenet
from cachenet.errors import InputError
from cachenet.methods import built_in_names
from cachenet.plugin import Estimate, Exchange, Interim, Method
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.settings import ignored_settings
from cachenet.sim.scenario.study_file import read_study
from cachenet.study.plan import plan_sweep
from tests.helpers import rows_of, weather, without_times

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SMALL = {"sensors": 16, "caches": 2, "window": 2, "windows": 2, "prior": "gaussian"}
TOP = "".join(f"{key} = {json.dumps(value)}\n" for key, value in SMALL.items())
PLUG_IN = """
from dataclasses import dataclass
import numpy as np
from cachenet.plugin import Estimate, Method

@dataclass(frozen=True)
class Scaled(Method):
    uses_prior = False
    lam: float = 1.0
    def solve(self, problem, task):
        yield from ()
        return Estimate(np.full(problem.size, self.lam * task.samples.values.mean()))
"""


@dataclass(frozen=True)
class Level(Method):
    """Guesses one number everywhere."""

    uses_prior = False
    level: float = 0.0

    def solve(self, problem, task):
        yield from ()
        return Estimate(np.full(problem.size, self.level))


@dataclass(frozen=True)
class Counting(Method):
    """Cache c guesses c + r after round r, and each window takes a round more than the last."""

    uses_prior = False

    def solve(self, problem, task):
        (other,) = task.neighbours
        for round_ in range(1, 3 + task.start):
            yield Exchange({other: b"x"}, {other: bytes})
            yield Interim(field := np.full(problem.size, float(task.cache + round_)))
        return Estimate(field)


@pytest.fixture
def study(tmp_path):
    """Write a study beside two users' methods that both have a `lam`."""
    for name in ("mine.py", "yours.py"):
        (tmp_path / name).write_text(PLUG_IN)

    def write(text, top=TOP):
        (tmp_path / "study.toml").write_text(top + text.replace("; ", "\n"))
        return tmp_path / "study.toml"

    return write


def test_each_row_is_the_mean_of_its_single_runs_and_no_point_runs_twice(tmp_path, study, invoke):
    file = study(
        "lam = 3; [vary]; measurements = [2, 4]; flood-bits = [3, 'none']; "
        "[[entry]]; method = 'flood'; "
        "[[entry]]; label = 'Ours & 100%_a'; method = 'mine.py'; lam = 0.5; "
        "[[entry]]; label = '=yours'; method = 'yours.py'; measurements = 3"
    )
    invoke("sweep", file, seeds=2, seed=4, jobs=1, out=tmp_path / "out")
    rows, runs = (rows_of(tmp_path / "out" / name) for name in ("sweep.csv", "runs.csv"))
    mine, yours = ({"method": tmp_path / name} for name in ("mine.py", "yours.py"))
    expected = {
        ("flood", "2", "3"): {"method": "flood", "flood_bits": 3},
        ("flood", "2", "none"): {"method": "flood"},
        ("flood", "4", "3"): {"method": "flood", "flood_bits": 3},
        ("flood", "4", "none"): {"method": "flood"},
        ("Ours & 100%_a", "2", ""): mine | {"lam": 0.5},
        ("Ours & 100%_a", "4", ""): mine | {"lam": 0.5},
        ("'=yours", "3", ""): yours | {"lam": 3},
    }
    assert [(row["label"], row["measurements"], row["flood_bits"]) for row in rows] == [*expected]
    assert [row["label"] for row in runs[::2]] == [row["label"] for row in rows]
    for row, own in zip(rows, expected.values(), strict=True):
        own |= SMALL | {"measurements": row["measurements"], "backend": "inline"}
        alone = [cachenet.run(seed=seed, **own).summary for seed in (4, 5)]
        assert float(row["nmse_mean"]) == pytest.approx(np.mean([s["nmse"] for s in alone]))
        assert float(row["overhead_mean"]) == np.mean([s["bytes"]["overhead"] for s in alone])

    invoke("compare", file, seed=4, out=tmp_path / "one")
    compared = rows_of(tmp_path / "one" / "compare.csv")
    assert [row["nmse"] for row in compared] == [row["nmse"] for row in runs[::2]]
    folders = json.loads((tmp_path / "one" / "compare.json").read_text())["methods"]
    assert folders[-2:] == ["Ours-100-_a-at-measurements=4", "=yours-at-measurements=3"]
    with pytest.raises(InputError, match="cachenet sweep"):
        cachenet.run(file)


def test_flags_vary_a_setting_only_for_the_methods_that_have_it(tmp_path, study, invoke, caplog):
    methods = f"method=local,{tmp_path / 'mine.py'},{tmp_path / 'yours.py'}"
    printed = invoke(
        "sweep", study(""), "--vary", methods, vary="lam=1,2", seeds=1, jobs=1, out=tmp_path / "out"
    )
    assert [line.split()[:2] for line in printed.splitlines()[1:6]] == [
        ["local", "–"],
        *([name, lam] for name in ("mine", "yours") for lam in ("1.0", "2.0")),
    ]
    assert len((tmp_path / "out" / "runs.jsonl").read_text().splitlines()) == 5
    assert "lam goes to each of mine, yours" in caplog.text


@pytest.mark.parametrize("method", [name for name in built_in_names() if name != "deep"])
def test_what_a_method_is_said_to_ignore_changes_nothing(method):
    """A study runs such a method once for all the values of these."""
    others = {"anchors": 3, "anchor_strategy": "global", "max_rounds": 1, "prior": "weighted"}
    others |= {"kernel_length": 9.0, "rho": 3.0, "bits": 1, "flood_bits": 2}
    tiny = {"method": method, "sensors": 9, "caches": 2, "window": 2, "windows": 1}
    ignored = ignored_settings(build_scenario(tiny))
    tiny |= {"backend": "inline"} | ({} if "max_rounds" in ignored else {"max_rounds": 3})
    plain = cachenet.run(**tiny)
    changed = cachenet.run(**tiny | {key: others[key] for key in others.keys() & ignored})
    np.testing.assert_array_equal(changed.estimates, plain.estimates)
    assert changed.summary["bytes"] == plain.summary["bytes"]


def test_a_users_method_is_not_taken_to_ignore_the_anchors(study):
    given = read_study(
        study("[vary]; anchors = [2, 3]; rho = [1, 2]; [[entry]]; method = 'mine.py'"), {}, {}
    )
    assert [list(point.values.values()) for point in plan_sweep(given).points] == [
        [2, None],
        [3, None],
    ]


def test_settings_that_go_together_and_flags_that_fix_them(study):
    file = study(
        "[vary]; caches = [{ caches = 2, sensors = 16 }, { caches = 4, sensors = 36 }]", ""
    )

    def sizes(entries=(), **flags):
        points = plan_sweep(read_study(file, flags, {}, None, entries)).points
        return [(point.settings["caches"], point.settings.get("sensors")) for point in points]

    assert sizes() == [(2, 16), (4, 36)]
    assert sizes(caches="4") == sizes([{"caches": 4}]) == [(4, 36)]
    assert sizes(caches="3") == [(3, None)]
    assert sizes(sensors="64") == [(2, 64), (4, 64)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "[[entry]]; label = 'a'; flood_bts = 6",
            "entry 'a': unknown setting 'flood_bts': did you",
        ),
        ("[[entry]]; [[entry]]; method = 'flood'; lam = 1", r"entry 2 \(flood\): unknown .* 'lam'"),
        (
            "[[entry]]; label = 'a'; flood_bits = 6",
            "entry 'a': flood_bits has no effect on cosr-aa",
        ),
        ("[[entry]]; label = 'a'; method = 'mine.py'; lam = 'x'", "entry 'a': lam = 'x'"),
        ("[[entry]]; label = 'a'; method = 'flod'", "entry 'a': method: unknown method 'flod'"),
        ("[[entry]]; label = 'a'; method = 3", "entry 'a': method: method = 3"),
        ("[[entry]]; [[entry]]; label = 'a'; measurements = 9", "entry 'a' at seed=0: measurem"),
        ("[[entry]]; method = 'flood'; [[entry]]; method = 'flood'", "entry 2 .*label = 'flood'"),
        ("[[entry]]; label = 7", "entry 1: label = 7"),
        ('[[entry]]; label = "a\\nb"', "entry 1: label"),
        ("[[entry]]; label = 'a'; seed = 1", "entry 'a': seed"),
        ("[[entry]]; label = 'a'; optional = 1", "entry 'a': optional"),
        ("[[entry]]; label = 'a'; tune = 1", "entry 'a': tune should be a table"),
        (
            "[[entry]]; label = 'a'; tune = { rho = 1 }",
            "entry 'a': tune: rho = 1: should be a list",
        ),
        ("[[entry]]; label = 'a'; tune = { rho = [] }", r"entry 'a': tune: rho = \[\]"),
        ("[[entry]]; label = 'a'; tune = { rho = [1, -1] }", "entry 'a': tune: rho = -1"),
        ("[[entry]]; label = 'a'; tune = { rho = [1, 1.0] }", "entry 'a': tune: rho .* twice"),
        ("[[entry]]; label = 'a'; tune = { roh = [1] }", "entry 'a': tune: unknown setting 'roh'"),
        ("[[entry]]; label = 'a'; tune = { bits = [1, 2] }", "entry 'a': tune: bits has no effect"),
        ("[[entry]]; label = 'a'; tune = { start = [1, 2] }", "entry 'a': tune: start changes"),
        ("[[entry]]; label = 'a'; rho = 1; tune = { rho = [2] }", "entry 'a': .* tuned and fixed"),
        ("[[entry]]; label = 'a'; tune = { anchors = [2, 99] }", "entry 'a' tuning at anchors=99"),
        ("[entry]; label = 'a'", r"\[\[entry\]\]"),
        ("[[entries]]; label = 'a'", r"\[\[entry\]\]"),
        ("vary = 1", "vary should be a table"),
        ("[vary]; loss = 0.1", r"\[vary\] loss = 0.1: should be a list"),
        ("[vary]; los = [0]", r"\[vary\]: unknown setting 'los'"),
        ("[vary]; loss = [0, 7]", "loss = 7"),
        ("[vary]; loss = [0, 0.0]", "loss lists a value twice"),
        ("[vary]; caches = [2, 3]", "caches is both fixed"),
        ("[vary]; loss = [{ rho = 1 }]", "must give loss"),
        ("[vary]; method = ['local']; [[entry]]; method = 'flood'", "cannot be varied too"),
        ("seeds = 0; [[entry]]", "seeds = 0"),
    ],
)
def test_a_bad_study_is_refused_before_any_run(tmp_path, study, invoke, text, words):
    with pytest.raises(InputError, match=words):
        invoke("sweep", study(text), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_an_optional_entry_is_skipped_only_where_it_does_not_fit():
    entries = [
        {"method": "local"},
        {"label": "x", "anchors": 12, "max_rounds": 1, "optional": True},
    ]
    with pytest.warns(UserWarning, match="skipped x at caches=4: anchors = 12"):
        means = cachenet.sweep(
            entries=entries, vary={"caches": [2, 4]}, sensors=16, windows=1, seeds=1, jobs=1
        )
    assert means[["label", "caches"]].values.tolist() == [["local", 2], ["local", 4], ["x", 2]]


def test_tuning_chooses_on_other_seeds_and_resumes(tmp_path, study, invoke):
    file, out = study("[[entry]]; method = 'mine.py'; tune = { lam = [0, 1, 2] }"), tmp_path / "out"
    invoke("sweep", file, seeds=2, seed=1_000_001, jobs=1, out=out)
    trials = [json.loads(line) for line in (out / "tuning.jsonl").read_text().splitlines()]
    seeds = {trial["seed"] for trial in trials}
    assert len(seeds) == 3
    assert not seeds & {1_000_001, 1_000_002}

    def mean(lam, seeds):
        own = SMALL | {"method": tmp_path / "mine.py", "lam": lam, "backend": "inline"}
        return np.mean([cachenet.run(seed=seed, **own).summary["nmse"] for seed in seeds])

    errors = [mean(lam, seeds) for lam in (0, 1, 2)]
    assert [float(row["nmse_mean"]) for row in rows_of(out / "tuning.csv")] == pytest.approx(errors)
    (row,) = whole = without_times(out / "sweep.csv")
    assert row["tuned"] == f"lam={np.argmin(errors):.1f}"
    assert float(row["nmse_mean"]) == pytest.approx(mean(np.argmin(errors), [1_000_001, 1_000_002]))

    (out / "runs.jsonl").unlink()
    (out / "tuning.jsonl").write_bytes((out / "tuning.jsonl").read_bytes()[:-2000])
    invoke("sweep", resume=out, jobs=1)
    assert without_times(out / "sweep.csv") == whole


@pytest.mark.parametrize(
    ("scored", "settings"),
    [
        (slice(10, 20), {"start": 10, "windows": "all"}),
        (slice(0, 6), {"windows": 5}),
        (slice(10, 20), {"history": 10, "windows": "all"}),
        (slice(3, 17), {"start": 3, "windows": 7, "stride": 2}),
    ],
)
def test_tuning_on_own_data_never_sees_a_scored_step(scored, settings):
    """The scored steps would favour 50, and all the others favour 12."""
    readings, positions = weather(12, steps=20)
    readings[scored] += 1e6
    entries = [{"method": Level, "tune": {"level": [50, 12]}}]
    data = {"readings": readings, "positions": positions, "window": 2, "caches": 2}
    means = cachenet.sweep(entries=entries, seeds=1, jobs=1, **data, **settings)
    assert means["tuned"].tolist() == ["level=12.0"]
    alone = cachenet.run(method=Level, level=12, backend="inline", **data, **settings)
    assert means["rmse_mean"].tolist() == [alone.summary["rmse"]]
    with pytest.raises(InputError, match="entry 'Level': tune: it needs steps"):
        cachenet.sweep(entries=entries, windows="all", **data)


def test_traces_follow_from_the_estimates_and_the_messages(tmp_path):
    entries = [{"method": Counting}, {"method": "flood"}]
    means, traces = cachenet.sweep(
        entries=entries,
        seeds=2,
        jobs=1,
        trace=True,
        table=["means", "traces"],
        out=tmp_path,
        **SMALL,
    )
    pd.testing.assert_frame_equal(traces, pd.read_csv(tmp_path / "traces.csv"))
    assert traces[["label", "round"]].values.tolist() == [
        *(["Counting", round_] for round_ in (1, 2, 3)),
        ["flood", 1],
    ]
    messages = []
    runs = [
        cachenet.run(method=Counting, seed=s, backend="inline", on_message=messages.append, **SMALL)
        for s in (0, 1)
    ]
    windows = [(start, run.truth[start : start + 2]) for run in runs for start in (0, 1)]
    for round_, row in zip((1, 2, 3), traces.itertuples(), strict=False):
        errors = [
            ((cache + min(round_, 2 + start) - truth) ** 2).sum() / (truth**2).sum()
            for start, truth in windows
            for cache in (0, 1)
        ]
        apart = [0.25 * truth.size / (truth**2).sum() for _, truth in windows]
        assert (row.nmse_mean, row.disagreement_mean) == pytest.approx(
            (np.mean(errors), np.mean(apart))
        )
        assert row.overhead == sum(each.size for each in messages if each.round <= round_) / 4
    last = traces.groupby("label", sort=False).last()
    np.testing.assert_allclose(last["nmse_high"], means["nmse_high"])
    np.testing.assert_allclose(2 * last["overhead"], means["overhead_mean"])
    assert last["disagreement_mean"]["flood"] == 0


def test_compare_in_python_says_who_needs_a_coordinator(tmp_path):
    methods = ["centralized", "flood", Level]
    runs = cachenet.compare(methods=methods, level=2, **SMALL)
    assert runs["coordinator"].tolist() == [True, False, False]
    assert (runs["control"] == runs["overhead"] * runs["coordinator"]).all()
    alone = cachenet.run(method=Level, level=2, backend="inline", **SMALL)
    assert runs["nmse"].iloc[-1] == alone.summary["nmse"]
    cachenet.compare(methods=methods, level=2, out=tmp_path, **SMALL)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "compare.csv")["nmse"], runs["nmse"])
    with pytest.raises(InputError, match="no table 'means'"):
        cachenet.compare(table="means")


@pytest.mark.parametrize(
    "file",
    [
        file
        for file in sorted((Path(__file__).parents[2] / "examples").glob("*.toml"))
        if "[[entry]]" in file.read_text()
    ],
    ids=lambda path: path.stem,
)
def test_the_shipped_studies_can_be_planned_by_name(file):
    study = plan_sweep(read_study(Path(file.stem), {}, {}))
    assert len({point.label for point in study.points}) == file.read_text().count("\n[[entry]]")


def test_some_entries_can_be_picked(tmp_path, study, invoke):
    file = study("[[entry]]; method = 'local'; [[entry]]; label = 'a, b'; method = 'mine.py'")
    invoke("sweep", file, entry="a, b", seeds=1, jobs=1, out=tmp_path / "out")
    assert [row["label"] for row in rows_of(tmp_path / "out" / "sweep.csv")] == ["a, b"]
    with pytest.raises(InputError, match="no entry 'a'"):
        invoke("sweep", file, entry="a")


def test_a_users_method_keeps_a_setting_called_entry(tmp_path, study, invoke):
    file = study("method = 'mine.py'; entry = 3; seeds = 1")
    (tmp_path / "mine.py").write_text(
        PLUG_IN.replace("lam: ", "seeds: int = 0\n    entry: ").replace("lam", "entry")
    )
    (row,) = json.loads(invoke("sweep", file, "--json", jobs=1, out=tmp_path / "out"))["points"]
    assert (row["label"], row["runs"]) == ("mine", 5)
