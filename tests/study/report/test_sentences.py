"""The computed sentences, on invented summaries whose right reading is plain."""

import pytest
from scipy import stats

from cachenet.study.report import sentences
from cachenet.study.report.choice import choose
from cachenet.study.report.ranking import Ranking
from cachenet.study.summary import Outcome
from tests.study.report.invented import invented


def outcome(method="m", rmse=1.0, overhead=100, settings=(), stored=8, peer=True, **more):
    summary = {
        "method": method,
        "status": "converged",
        "caches": 4,
        "windows": 10,
        "rounds": 20,
        "rmse": rmse,
        "field_rmse": rmse,
        "bytes": {"overhead": 10 * overhead, "peer": int(peer), "control": 1},
        "readings": {"stored_per_cache": stored},
        "data": {"unit": "°C", "steps": 100},
        "span": {"steps": 13},
        "yardsticks": {},
        "warnings": [],
    }
    return Outcome(summary | more, {"window": 4, "measurements": 2, **dict(settings)})


def link(energy, keeps_up=True):
    return {"name": "lora-sf7", "energy": 10 * energy, "keeps_up": keeps_up}


def said(*outcomes):
    choice = choose(outcomes, "rmse")
    return choice.chosen and choice.chosen.method, " ".join(choice.paragraphs)


def test_the_cheapest_method_near_the_lowest_error_is_chosen():
    methods = [outcome("best", 1, 900), outcome("near", 1.049, 200), outcome("far", 1.051, 100)]
    chosen, text = said(*methods)
    assert chosen == "near"
    assert "within 5% of the lowest (best, 1 °C), and it costs 200 B a window against 900 B" in text
    assert "The best cheaper one, far at 100 B" in text
    assert "has the lowest" not in text


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        ({"status": "diverged"}, "leaves out better (diverged)"),
        ({"status": "interrupted"}, "leaves out better (interrupted)"),
        ({"status": "degraded"}, "leaves out better (degraded)"),
        ({"link": link(1, keeps_up=False)}, "better cannot keep up"),
    ],
)
def test_a_better_method_that_does_not_qualify_is_named_and_narrows_the_claim(trouble, cause):
    chosen, text = said(outcome("better", 0.1, 1, **trouble), outcome("a"), outcome("b", 2, 500))
    assert chosen == "a"
    assert "lowest cache RMSE of those that qualify" in text
    assert "None of those that qualify is cheaper" in text
    assert cause in text


def test_on_a_link_energy_decides_and_not_bytes():
    assert (
        said(outcome("few", 1, 10, link=link(5)), outcome("quick", 1, 99, link=link(2)))[0]
        == "quick"
    )
    assert (
        said(outcome("few", 1, 10, link=link(0)), outcome("quick", 1, 99, link=link(0)))[0] == "few"
    )


@pytest.mark.parametrize(
    ("trouble", "reason"),
    [
        ({"link": link(1, keeps_up=False)}, "can keep up on lora-sf7"),
        ({"rmse": None}, "none is chosen"),
        ({"settings": {"measurements": "all"}}, "none is left to score"),
        ({"rmse": None, "nmse": 0.0}, "none is left to score"),
    ],
)
def test_no_method_is_chosen_without_grounds(trouble, reason):
    chosen, text = said(outcome("a", **trouble), outcome("b", **trouble))
    assert chosen is None
    assert reason in text


def test_other_needs_get_other_choices():
    chosen, text = said(
        outcome("pooling", 1, 100, stored=32),
        outcome("central", 1, 200, peer=False),
        outcome("anchored", 1, 300),
        outcome("alone", 3, 0, field_rmse=1.01),
    )
    assert chosen == "pooling"
    assert "taken from its own, choose alone: 1.01 °C for 0 B" in text
    assert "the caches must do the work, choose anchored: 1 °C for 300 B" in text


def test_a_loss_to_a_yardstick_is_stated_as_one():
    yardsticks = {"mean": {"field_rmse": 4.0}, "idw": {"field_rmse": 1.6}}
    assert sentences.accuracy(outcome(rmse=6.0, field_rmse=2.0, yardsticks=yardsticks), "rmse") == (
        "Where no cache took a sample, m has an RMSE of 2 °C. That is 25% above that of "
        "inverse-distance weighting (1.6) and 50% below that of each step's mean (4), from the "
        "same samples. This takes each sensor from its own cache; a single cache's estimate of "
        "the whole field has 6 °C."
    )


@pytest.mark.parametrize(
    ("value", "other", "expected"),
    [
        (1.004, 1, "about the same as"),
        (0, 0, "about the same as"),
        (1e-9, 1, "over 99% below"),
        (3.14159, 1, "3.14 times"),
        (1e-16, 0, "above"),
    ],
)
def test_ratios_are_never_rounded_into_more(value, other, expected):
    assert sentences.against(value, other) == expected


@pytest.mark.parametrize(
    ("cover", "ending"),
    [(0.6, "are too narrow."), (0.95, "unsampled readings."), (1.0, "are wider than needed.")],
)
def test_cover_is_judged(cover, ending):
    assert sentences.cover(outcome(cover=cover)).endswith(ending)


@pytest.mark.parametrize(
    ("settings", "ending"),
    [
        ({"windows": 10}, "run with --windows all."),
        ({"windows": "all", "start": 5, "stride": 9}, "run with --start 0 and --stride 1."),
        ({"windows": "all"}, "may give other errors."),
    ],
)
def test_the_advice_on_the_span_is_what_would_help(settings, ending):
    assert sentences.span(outcome(settings=settings)).endswith(ending)


def test_a_comparison_names_no_winner_among_equals():
    chosen, text = said(outcome("a"), outcome("b"), outcome("c", 1, 500))
    assert chosen is None
    assert text.startswith("There is no winner: a and b have the same cache RMSE")


def answer(*points):
    return Ranking(invented(*points)).answer()


def at(m, errors, label="m", **more):
    return {"label": label, "values": {"measurements": m}, "errors": errors} | more


@pytest.mark.parametrize("others", [(1.1, 2.11, 3.1), (1.5, 1.9, 3.1), (1.1, 2.2, 3.3)])
def test_a_sweep_claims_a_win_only_where_a_paired_t_test_does(others):
    text = answer(at(2, others), at(4, (1, 2, 3)))[0]
    if stats.ttest_rel(others, (1, 2, 3)).pvalue < 0.05:
        assert text.startswith("The lowest mean cache RMSE is that of M = 4: 2 ± 2.5 °C, for 100 B")
        assert "with 95% confidence" in text
    else:
        assert text.startswith("There is no winner. These 3 seeds do not separate M = 2 and M = 4")


def test_a_winner_must_beat_all_the_others_and_not_only_the_next():
    text = answer(at(1, (1, 2, 3)), at(2, (1.1, 2.1, 3.1)), at(3, (0.5, 2, 9)))[0]
    assert "do not separate M = 1 and M = 3," in text


def test_four_equal_results_have_no_winner_and_no_single_cheapest():
    equal = [at(5, (1, 2, 3 + n * 1e-12), label, overhead=50) for n, label in enumerate("abc")]
    first, second, _ = answer(*equal, at(5, (1, 2, 3), "d"))
    assert "There is no winner. These 3 seeds do not separate a, b, c and d," in first
    assert "is a or b or c: 2 ± 2.5 °C, for 50 B" in second


def test_entries_are_compared_under_the_same_settings():
    level, better, worse = at(None, (2, 3), "level"), at(8, (1, 2), "ours"), at(2, (4, 5), "ours")
    ranking = Ranking(invented(level, worse, at(4, (2, 3), "ours"), better))
    assert [row[:2] for row in ranking.winners().rows] == [
        ["M = 2", "level"],
        ["M = 4", "no winner among level and ours"],
        ["M = 8", "ours"],
    ]
    assert "level in 1 and ours in 1. In 1, the seeds show no winner." in ranking.answer()[0]
    assert ranking.differences().rows[0] == ["M = 2", "ours", "level", "yes", "2 ± 0"]


def test_a_sweep_claims_nothing_from_one_seed_or_from_what_a_divergence_left():
    first, second, _ = answer(at(1, [0.1, None]), at(2, [1]), at(3, [2]))
    assert "One seed cannot separate M = 2 and M = 3" in first
    assert "leaves out 1 point" in second


def test_a_sweeps_warnings_that_differ_in_numbers_are_one():
    points = [at(m, [1], f"m{m}", warnings=[f"{m} of 9 diverged"] * (m < 3)) for m in (1, 2, 3)]
    expected = "in 2 of 3 runs (of m1, m2), for example: 1 of 9 diverged"
    assert invented(*points).warnings() == [expected]
