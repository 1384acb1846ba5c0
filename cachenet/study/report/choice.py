"""Which of some compared methods to choose, and why.

The rule: among the methods that finished and keep up with the link, take those whose error is
within `CLOSE` of the lowest, and of those the cheapest. The error is that of each cache's
estimate of the whole field. The cost is energy if the link takes any, and else overhead.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from cachenet.study.report import sentences
from cachenet.study.report.sentences import against, listed
from cachenet.study.results import ROUNDING
from cachenet.study.summary import Outcome
from cachenet.study.tables import format_bytes, format_energy

CLOSE = 0.05
_NO_WINNER = "There is no winner"


@dataclass(frozen=True)
class Choice:
    """The method to choose, if the numbers name one, and the paragraphs that give the reasons."""

    chosen: Outcome | None
    paragraphs: Sequence[str]


def by_energy(outcomes: Sequence[Outcome]) -> bool:
    """Say whether these runs can be ranked by energy."""
    energies = [each.energy for each in outcomes]
    return None not in energies and any(energies)


def choose(outcomes: Sequence[Outcome], error: str) -> Choice:
    """Apply the rule to the summaries' "nmse" or "rmse"."""
    if outcomes[0].fills_gaps:
        return _none(
            "Every reading was sampled, so none is left to score the methods on. To choose one, "
            "compare them with fewer --measurements."
        )
    sound = [each for each in outcomes if each.is_sound(error)]
    if not sound:
        return _none("No method finished with an error that can be compared, so none is chosen.")
    fit = [each for each in sound if each.keeps_up]
    if not fit:
        link = sound[0].summary["link"]["name"]
        return _none(f"None of the methods that finished can keep up on {link}.")
    rule = _Rule(error, by_energy(sound))
    chosen = rule.pick(fit)
    among = " of those that qualify" if len(fit) < len(outcomes) else ""
    reason = f"{rule.reason(chosen, fit, among)} {_left_out(outcomes, sound, fit)}"
    others = f"{_by_field(chosen, fit, rule)} {_without_pooling(chosen, fit, rule)}"
    paragraphs = [text.strip() for text in (reason, _yardsticks(chosen, error), others)]
    return Choice(None if reason.startswith(_NO_WINNER) else chosen, paragraphs)


@dataclass(frozen=True)
class _Rule:
    error: str
    by_energy: bool

    def cost(self, outcome: Outcome) -> float:
        return (outcome.energy or 0.0) if self.by_energy else outcome.overhead

    def score(self, outcome: Outcome) -> float:
        return outcome.error(self.error) or 0.0

    def pick(self, outcomes: Sequence[Outcome]) -> Outcome:
        lowest = min(map(self.score, outcomes))
        close = [each for each in outcomes if self.score(each) <= (1 + CLOSE) * lowest]
        return min(close, key=lambda each: (self.cost(each), self.score(each)))

    def error_words(self, outcome: Outcome) -> str:
        return sentences.error_words(outcome, self.error, self.score(outcome))

    def cost_words(self, outcome: Outcome) -> str:
        return (format_energy if self.by_energy else format_bytes)(self.cost(outcome))

    def both(self, outcome: Outcome) -> str:
        return f"{self.error_words(outcome)} for {self.cost_words(outcome)} a window"

    def reason(self, chosen: Outcome, fit: Sequence[Outcome], among: str) -> str:
        """`among` narrows each claim to the methods in `fit`, if there are others."""
        name, method = f"cache {self.error.upper()}", chosen.label
        if len(fit) == 1:
            return f"{method} is the only method to choose from: a {name} of {self.both(chosen)}."
        best = min(fit, key=self.score)
        tied = [each for each in fit if self.score(each) <= (1 + ROUNDING) * self.score(best)]
        if len(equal := [each for each in tied if self.cost(each) == self.cost(chosen)]) > 1:
            text = (
                f"{_NO_WINNER}: {listed([each.label for each in equal])} have the same "
                f"{name}, the lowest{among}, at the same cost: {self.both(chosen)}."
            )
        elif chosen in tied:
            text = (
                f"Choose {method}. It has the lowest {name}{among}, {self.error_words(chosen)}, "
                f"and costs {self.cost_words(chosen)} a window."
            )
            if rivals := [each for each in tied if each is not chosen]:
                rival = min(rivals, key=self.cost)
                text += f" {rival.label} has the same error, for {self.cost_words(rival)}."
        else:
            text = (
                f"Choose {method}. Its {name} of {self.error_words(chosen)} is within {CLOSE:.0%} "
                f"of the lowest{among} ({best.label}, {self.error_words(best)}), and it costs "
                f"{self.cost_words(chosen)} a window against {self.cost_words(best)}."
            )
        if cheaper := [each for each in fit if self.cost(each) < self.cost(chosen)]:
            rival = min(cheaper, key=self.score)
            worse = against(self.score(rival), self.score(chosen))
            return (
                f"{text} The best cheaper one, {rival.label} at {self.cost_words(rival)}, has an "
                f"error {worse} that of {method}."
            )
        return f"{text} None{among} is cheaper."


def _none(reason: str) -> Choice:
    return Choice(None, [reason])


def _yardsticks(chosen: Outcome, error: str) -> str:
    if (of_field := chosen.error(f"field_{error}")) is None:
        return ""
    size = sentences.error_words(chosen, error, of_field)
    subject = f"With each sensor taken from its own cache, {chosen.label} has {size}. That is"
    return sentences.beside_yardsticks(of_field, chosen.yardsticks(error), subject)


def _left_out(outcomes: Sequence[Outcome], sound: Sequence[Outcome], fit: Sequence[Outcome]) -> str:
    slow = [each.label for each in sound if each not in fit]
    broken = [
        f"{each.label} ({each.status if each.broke_down else 'no error'})"
        for each in outcomes
        if each not in sound
    ]
    causes = [f"{listed(slow)} cannot keep up with the link."] if slow else []
    return " ".join(causes + ([f"The choice leaves out {listed(broken)}."] if broken else []))


def _by_field(chosen: Outcome, fit: Sequence[Outcome], rule: _Rule) -> str:
    """The choice may differ for a user who only collects field.csv."""
    by_field = _Rule(f"field_{rule.error}", rule.by_energy)
    scored = [each for each in fit if each.error(by_field.error) is not None]
    if not scored or (other := by_field.pick(scored)) is chosen:
        return ""
    return (
        "If no cache needs the whole field, and each sensor is taken from its own, choose "
        f"{other.label}: {by_field.both(other)}."
    )


def _without_pooling(chosen: Outcome, fit: Sequence[Outcome], rule: _Rule) -> str:
    """The paper's caches keep their samples to themselves, which the chosen method may not."""

    def stored(outcome: Outcome) -> float:
        # Methods may differ in the length of their windows.
        return float(outcome.summary["readings"]["stored_per_cache"] / outcome.settings["window"])

    def pools(outcome: Outcome) -> str:
        spent = outcome.summary["bytes"]
        if stored(outcome) > outcome.settings["measurements"]:
            return "a cache stores other caches' samples"
        if spent["control"] and not spent["peer"] and outcome.summary["caches"] > 1:
            return "everything goes through the coordinator"
        return ""

    if not pools(chosen) or not (apart := [each for each in fit if not pools(each)]):
        return ""
    other = rule.pick(apart)
    return (
        f"Under {chosen.label}, {pools(chosen)}. If a cache may store only its own samples, and "
        f"the caches must do the work, choose {other.label}: {rule.both(other)}."
    )
