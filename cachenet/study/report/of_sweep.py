"""The report of a study over settings or seeds: who wins where, and the figures behind that."""

from collections.abc import Sequence

from cachenet.base.text import counted
from cachenet.study.report import sections, sentences
from cachenet.study.report.figures import Figures, reading_guide
from cachenet.study.report.page import Block, Page, Remark, Section
from cachenet.study.report.ranking import Ranking
from cachenet.study.report.selection import Selection
from cachenet.study.report.sentences import listed, sentence
from cachenet.study.results import Results
from cachenet.study.summary import BYTES, Outcome
from cachenet.study.tables import TextTable, format_bytes, point_names, sweep_table

_MEANINGS = {
    "measurements": "M, how many sensors each cache samples at a step",
    "anchors": "Q, how many sensors' estimates two neighbours compare at a step",
    "window": "W, how many steps are recovered together",
    "rho": "ρ, how hard the first round pulls neighbours towards agreement",
}


def sweep_page(selection: Selection, command: str) -> Page:
    """Give the page of a study, which may be unfinished. `command` is the one that resumes it."""
    results, figures = selection.results, Figures(selection)
    study, runs, ranking = results.study, results.runs, Ranking(results)
    guide = reading_guide(figures.all(), len(study.seeds))
    accuracy: list[Block] = [sections.chart_row(figures.errors), _other_figures(selection)]
    accuracy += [ranking.winners()]
    if runs:
        accuracy += [sweep_table(results, scope=False), *sections.tuning_blocks(results)]
        accuracy += [Section("Paired differences", [ranking.differences()], folded=True)]
        accuracy += [Remark(sentence("I" + text[1:]), warns=True) for text in results.warnings()]
    ledger = Section("Bytes by class", [_ledger_table(results) if runs else None], folded=True)
    given = study.source or study.points[0].settings
    settings = {
        key: value for key, value in given.items() if key != "entry" or not study.has_entries
    }
    return Page(
        kind="report of a " + ("sweep" if command == "sweep" else "comparison"),
        title=_title(results),
        period=_period(results),
        answer=ranking.answer() if runs else ["No run has finished."],
        warnings=_warnings(results, command),
        figures=[],
        scope=[selection.words(), *_scope(results, runs), guide],
        sections=[
            Section("How good is each?", accuracy),
            Section("What does each cost?", [sections.chart_row(figures.costs), ledger]),
            Section("How fast does each converge?", [sections.chart_row(figures.traces)]),
            sections.reference(
                settings | {"seeds": study.seeds} | sections.entry_settings(study),
                "Those that were given. The others have their defaults.",
                sections.code_notes(runs),
            ),
        ],
    )


def _other_figures(selection: Selection) -> Remark | None:
    if not (selection.free and selection.results.runs):
        return None
    return Remark("For other figures, run cachenet report with --x, --where or --entry.")


def _title(results: Results) -> str:
    study, count = results.study, len(results.labels)
    subject = f"{count} entries" if study.has_entries and count > 1 else "A sweep"
    names = list(dict.fromkeys(run.data["name"] for run in results.runs))
    data = f", on {listed(names)}" if names else ""
    return f"{subject} over {listed(study.varied or ['seeds'])}{data}"


def _warnings(results: Results, command: str) -> list[str]:
    study, runs, found = results.study, results.runs, []
    if len(runs) < len(study.runs):
        found.append(
            f"The study is unfinished: {len(runs):,} of {len(study.runs):,} runs are done. "
            f"The command cachenet {command} --resume DIR does the rest."
        )
    if slow := [study.name(each.point) for each in results.points if not each.keeps_up]:
        found.append(f"These cannot keep up with the link: {listed(slow)}.")
    if study.skipped:
        reason = sentence(next(iter(study.skipped.values())))
        found.append(f"Skipped: {listed(list(study.skipped))}. For the first, {reason}")
    if warned := sum(bool(run.summary["warnings"]) for run in runs):
        found.append(
            f"{warned:,} of {counted(len(runs), 'run')} gave a warning. The commonest are under "
            "the table of results."
        )
    return found


def _period(results: Results) -> list[str]:
    """What all runs have in common, and the size of the study."""
    lines, study = [sentences.period(run) for run in results.runs], results.study
    common = [part for part in lines[0] if all(part in line for line in lines)] if lines else []
    return [*common, f"{counted(len(study.points), 'point')} × {counted(len(study.seeds), 'seed')}"]


def _scope(results: Results, runs: Sequence[Outcome]) -> list[str]:
    if not runs:
        return []
    shortest = min(runs, key=lambda run: run.summary["span"]["steps"] or run.windows)
    span = sentences.span(shortest)
    if len({(*run.summary["span"].values(), run.windows) for run in runs}) > 1:
        span = f"The points differ in their steps or windows, and this is the shortest. {span}"
    facts = [f"The setting {k} is {_MEANINGS[k]}." for k in results.study.varied if k in _MEANINGS]
    return [f"{span} {sentences.learning(runs)}", " ".join(facts)]


def _ledger_table(results: Results) -> TextTable:
    header, names = point_names(results)
    rows = [
        [*name, *(format_bytes(point.bytes(kind).value) for kind in BYTES)]
        for name, point in zip(names, results.points, strict=True)
    ]
    note = "Mean bytes per window. Overhead = peer + control; payload is part of peer."
    return TextTable([*header, *BYTES], rows, note, labels=len(header))
