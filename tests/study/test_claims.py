"""Each claim holds on curves drawn to the paper's words, and fails once a point contradicts it."""

import math

import pytest

from cachenet.study.reproduce.experiments import FIGURES


def as_the_paper_says(name, label, x):
    if name == "compression":
        factor = {"local": 9, "average": 6, "partition": 3, "cosr-aa": 1.2, "centralized": 1}
        return factor[label] * 0.001 / x
    if name == "trade-off":
        return 1 / (x * int(label.removeprefix("Q = ")))
    if name == "strategies":
        enough = {"union": 30, "pairwise": 40, "global": 200, "centralized": 0}
        return max(enough[label] / x, 1)
    if name == "share":
        return 1 if "centralized" in label or x >= 0.6 else int(label.removeprefix("C = ")) / x
    return 1400 if x == 10 else 300


def failing(name, changes):
    study = FIGURES[name]
    curves = {
        curve.label: {
            x: changes.get((curve.label, x), as_the_paper_says(name, curve.label, x))
            for x in curve.points
        }
        for curve in study.curves
    }
    return [claim.statement for claim in study.judge(curves) if not claim.holds]


@pytest.mark.parametrize("name", FIGURES)
def test_claims_hold_on_curves_that_follow_the_paper(name):
    assert failing(name, {}) == []


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("compression", {("local", 0.15): 0.11}, "falls"),
        ("compression", {("local", 0.15): math.nan}, "falls"),
        ("compression", {("average", 0.02): 0.5}, "no collaboration"),
        ("compression", {("partition", 0.15): 0.007}, "three baselines"),
        ("compression", {("cosr-aa", 0.03): 0.11}, "recovers well"),
        ("compression", {("centralized", 0.15): 0.006}, "close to"),
        ("trade-off", {("Q = 10", 25): 0.002}, "falls"),
        ("trade-off", {("Q = 25", 5): 0.006}, "(5, 25)"),
        ("trade-off", {("Q = 10", 10): 0.013}, "(10, 10)"),
        ("strategies", {("global", 50): 6}, "falls"),
        ("strategies", {("global", 5): 0.1}, "much lower"),
        ("strategies", {("union", 5): 9}, "beat pairwise"),
        ("strategies", {("union", 30): 1.2}, "Q ≥ 30"),
        ("strategies", {("pairwise", 40): 1.2}, "Q ≥ 40"),
        ("share", {("C = 4", 0.4): 30}, "falls"),
        ("share", {("C = 10", 0.6): 1.2}, "0.6 or more"),
        ("share", {("C = 2", 0.2): 25}, "C = 2 is best"),
        ("rounds", {("cosr-aa", 10): 700}, "1,500"),
    ],
)
def test_one_contrary_point_fails_its_claim(name, changes, words):
    assert any(words in statement for statement in failing(name, changes))
