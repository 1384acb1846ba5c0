"""Who wins a study, judged by paired differences over the seeds. A tie has no winner.

Entries are compared under the same varied settings. A study of one entry compares its points.
"""

import math
from collections import Counter
from collections.abc import Sequence

from cachenet.base.text import counted
from cachenet.study.report import sentences
from cachenet.study.report.choice import CLOSE, by_energy
from cachenet.study.report.selection import setting_words
from cachenet.study.report.sentences import listed, rounded
from cachenet.study.results import ROUNDING, Mean, PointResult, Results, front_runners
from cachenet.study.tables import TextTable, format_bytes, format_energy


class Ranking:
    """The sentences and tables that compare a study's points.

    Attributes:
        contests: The points that are compared with each other, under words for their settings.
    """

    def __init__(self, results: Results) -> None:
        self._error, self._measure = results.error, f"mean cache {results.error.upper()}"
        self._by_energy, self._by_label = by_energy(results.runs), len(results.labels) > 1
        self._axes = [key for key in results.study.axes if len(results.values_of(key)) > 1]
        self.contests = {"": results.points}
        if self._by_label:
            self.contests = {
                setting_words({key: condition[key] for key in self._axes}): points
                for condition, points in results.conditions
            }

    def answer(self) -> list[str]:
        """Say where the error is lowest, how sure that is, and what it costs."""
        everyone = list({point: None for points in self.contests.values() for point in points})
        sound = [point for point in everyone if point.is_sound(self._error)]
        if not sound:
            return [
                "No point has an error to compare: at each, a run diverged or sampled everything."
            ]
        left = counted(len(everyone) - len(sound), "point")
        left_out = f"This leaves out {left} at which a run diverged or has no error to score."
        if len(sound) == len(everyone):
            left_out = ""
        if len(self.contests) > 1:
            return [self._tally(), left_out]
        front = front_runners(sound, self._error)
        cheaper = f"{self._cheaper(sound, front)} {left_out}".strip()
        return [self._verdict(sound, front), cheaper, self._beside_yardsticks(front[0])]

    def winners(self) -> TextTable | None:
        """Give the lowest error and the best buy under each combination of the settings."""
        rows = []
        for words, points in self.contests.items():
            if front := front_runners(points, self._error):
                names, buy = list(map(self._name, front)), self._best_buy(points, front[0])
                lowest = names[0] if len(names) == 1 else f"no winner among {listed(names)}"
                error = self._with_margin(front[0].error(self._error))
                rows.append([words, lowest, self._name(buy), error, self._price(buy)])
        header = ["settings", "lowest error", f"cheapest within {CLOSE:.0%}", self._measure]
        note = "The error is the lowest, and the cost is that of the cheapest, for one window."
        return TextTable([*header, "cost"], rows, note, 3) if len(self.contests) > 1 else None

    def differences(self) -> TextTable | None:
        """Give each point's paired difference from the one of lowest error."""
        rows = [
            [
                *[words] * (len(self.contests) > 1),
                *(self._name(point), self._name(front[0])),
                "no" if point in front else "yes",
                self._with_margin(point.excess(front[0], self._error)),
            ]
            for words, points in self.contests.items()
            if (front := front_runners(points, self._error))
            for point in points
            if point is not front[0] and point.is_sound(self._error) and _seeds([point]) > 1
        ]
        header = ["settings"] * (len(self.contests) > 1) + ["entry", "against", "loses"]
        note = (
            "Errors are subtracted seed by seed. An entry loses if the 95% interval of the "
            "differences lies above zero, which makes no allowance for the number of comparisons."
        )
        return TextTable([*header, "higher by"], rows, note, len(header)) if rows else None

    def _tally(self) -> str:
        fronts = [front_runners(points, self._error) for points in self.contests.values()]
        wins = Counter(front[0].label for front in fronts if len(front) == 1)
        total, ties = counted(len(fronts), "setting"), sum(len(front) > 1 for front in fronts)
        if not wins:
            return (
                f"There is no winner in any of the {total}: no entry clearly beats all the others."
            )
        won = listed([f"{listed([label])} in {count}" for label, count in wins.most_common()])
        text = f"Of the {total}, the lowest {self._measure} is that of {won}."
        return f"{text} In {ties}, the seeds show no winner." if ties else text

    def _verdict(self, sound: Sequence[PointResult], front: Sequence[PointResult]) -> str:
        best, seeds = front[0], counted(_seeds(front), "seed")
        if len(sound) == 1:
            return f"The {self._measure} of {self._name(best)} is {self._both(best)}."
        if len(front) == 1:
            return (
                f"The lowest {self._measure} is that of {self._name(best)}: {self._both(best)}. "
                f"Over {seeds}, it beats each of the others with 95% confidence."
            )
        names = listed([self._name(point) for point in sound if point in front])
        ends = dict.fromkeys(rounded(point.error(self._error).value) for point in (best, front[-1]))
        cause = (
            f"These {seeds} do not separate" if _seeds(front) > 1 else "One seed cannot separate"
        )
        return f"There is no winner. {cause} {names}, whose {self._measure} is {' to '.join(ends)}."

    def _cheaper(self, sound: Sequence[PointResult], front: Sequence[PointResult]) -> str:
        """Name a point as the cheapest only if no other costs the same."""
        buy, cheapest = self._best_buy(sound, front[0]), min(sound, key=self._cost)
        close = f"within {CLOSE:.0%} of the lowest error"
        texts = []
        if self._cost(buy) < max(map(self._cost, front)):
            texts.append(f"The cheapest {close} is {self._alike(buy, sound)}: {self._both(buy)}.")
        if self._cost(cheapest) < self._cost(buy):
            cheapest = min(sound, key=lambda point: (self._cost(point), self._score(point)))
            texts.append(
                f"The cheapest of all is {self._alike(cheapest, sound)}: {self._both(cheapest)}."
            )
        return " ".join(texts)

    def _alike(self, point: PointResult, points: Sequence[PointResult]) -> str:
        """Name a point, and with it those that have the same cost and error."""
        return " or ".join(
            self._name(each)
            for each in points
            if self._cost(each) == self._cost(point)
            and math.isclose(self._score(each), self._score(point), rel_tol=ROUNDING)
        )

    def _best_buy(self, points: Sequence[PointResult], best: PointResult) -> PointResult:
        limit = (1 + CLOSE) * self._score(best)
        close = (p for p in points if p.is_sound(self._error) and self._score(p) <= limit)
        return min(close, key=lambda point: (self._cost(point), self._score(point)))

    def _beside_yardsticks(self, best: PointResult) -> str:
        if math.isnan(of_field := best.error(f"field_{self._error}").value):
            return ""
        size = sentences.error_words(best.runs[0], self._error, of_field)
        subject = (
            f"With each sensor taken from its own cache, {self._name(best)} has {size}. That is"
        )
        levels = {name: mean.value for name, mean in best.yardsticks(self._error).items()}
        return sentences.beside_yardsticks(of_field, levels, subject).strip()

    def _name(self, point: PointResult) -> str:
        values = {k: value for k in self._axes if (value := point.point.values[k]) is not None}
        return point.label if self._by_label or not values else setting_words(values)

    def _score(self, point: PointResult) -> float:
        return point.error(self._error).value

    def _cost(self, point: PointResult) -> float:
        return point.mean(lambda run: run.energy if self._by_energy else run.overhead).value

    def _price(self, point: PointResult) -> str:
        return (format_energy if self._by_energy else format_bytes)(self._cost(point))

    def _both(self, point: PointResult) -> str:
        unit = point.runs[0].unit if self._error == "rmse" else ""
        error = f"{self._with_margin(point.error(self._error))} {unit}".rstrip()
        slow = "" if point.keeps_up else ", but it cannot keep up with the link"
        return f"{error}, for {self._price(point)} a window{slow}"

    @staticmethod
    def _with_margin(mean: Mean) -> str:
        margin = "" if math.isnan(mean.margin) else f" ± {rounded(float(f'{mean.margin:.2g}'))}"
        return rounded(mean.value) + margin


def _seeds(points: Sequence[PointResult]) -> int:
    return min(len(point.by_seed) for point in points)
