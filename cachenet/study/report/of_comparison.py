"""The report of a comparison: which method to choose and why, and then the evidence."""

from collections.abc import Sequence

from cachenet.base.text import counted
from cachenet.errors import InputError
from cachenet.study.report import sections, sentences
from cachenet.study.report.choice import CLOSE, by_energy, choose
from cachenet.study.report.explorer import MOST_CELLS, explorer
from cachenet.study.report.figures import Figures, reading_guide
from cachenet.study.report.page import Block, Page, PlotRow, Remark, Section
from cachenet.study.report.selection import Selection
from cachenet.study.report.sentences import listed, sentence
from cachenet.study.report.stored_run import Recovered, StoredRun
from cachenet.study.stores import ComparisonFolder
from cachenet.study.summary import Outcome, telling_error
from cachenet.study.tables import comparison_table, radio_table

_POINTS_IN_TIME = 31
_OWN_REPORTS = (
    "For one method's worst sensors, links and residuals, run cachenet report DIR/METHOD."
)


def comparison_page(folder: ComparisonFolder, selection: Selection) -> Page:
    """Give the page of a comparison in which no setting is varied. It may be unfinished."""
    study, results, figures = folder.study, selection.results, Figures(selection)
    paths = dict(zip(selection.all_labels, folder.run_folders, strict=True))
    planned = {label: paths[label] for label in results.labels}
    begun = [label for label, path in planned.items() if (path / "summary.json").is_file()]
    if not begun:
        raise InputError(f"{folder.path} holds no method's run: run the comparison again")
    runs = [StoredRun(planned[label], label) for label in begun]
    outcomes = [run.outcome for run in runs]
    error = telling_error([each.summary for each in outcomes])
    choice = choose(outcomes, error)
    shown = next((run for run in runs if run.outcome is choice.chosen), runs[0])
    # Most of a page's budget of bytes is shared out among the methods, and so is the memory.
    fields = [(run, Recovered(run, 2 * MOST_CELLS // max(len(runs), 2))) for run in runs]
    explored = sorted((each for each in fields if each[1].times), key=lambda x: x[0] is not shown)
    times = fields[runs.index(shown)][1].times

    absent = [method for method in planned if method not in begun]
    skipped = [sentence(f"{name} was skipped: {why}") for name, why in study.skipped.items()]
    urgent, further = _warnings(outcomes, choice.chosen)
    remarks = [*sections.tuning_blocks(results), *(Remark(text, warns=True) for text in further)]
    remarks += map(Remark, skipped)
    settings = {
        key: value
        for run in runs
        for key, value in run.settings.items()
        if key != "method" and all(other.settings.get(key, value) == value for other in runs)
    }
    return Page(
        kind="report of a comparison",
        title=f"{counted(len(runs), 'method')} on {shown.outcome.data['name']}",
        period=sentences.period(shown.outcome, times),
        answer=choice.paragraphs,
        warnings=[*_doubts(outcomes, absent, {(*each.times,) for _, each in fields}), *urgent],
        figures=sections.key_figures(choice.chosen, error, "", "Choose") if choice.chosen else [],
        scope=[
            selection.words(),
            f"{sentences.span(shown.outcome, len(times))} {sentences.learning(outcomes)}",
            _rule(outcomes) if choice.chosen else "",
            sentences.sampling(shown.outcome),
        ],
        sections=[
            Section("How good is each?", [*_accuracy(outcomes, error, choice.chosen), *remarks]),
            Section("What does each cost?", _cost(outcomes, error, shown, figures)),
            Section(
                "Where does each fail?",
                [
                    explorer(explored) if explored else None,
                    PlotRow(sections.time_course(fields, _POINTS_IN_TIME)),
                    Remark(_OWN_REPORTS),
                ],
            ),
            Section("How fast does each converge?", [sections.chart_row(figures.traces)]),
            sections.reference(
                settings | sections.entry_settings(study),
                "Those in which no two methods differ. Each method's scenario.toml has them all.",
                sections.code_notes(outcomes),
            ),
        ],
    )


def _rule(outcomes: Sequence[Outcome]) -> str:
    return (
        "A method qualifies if it finished, and can keep up with the link if there is one. The "
        f"choice is the one of least {'energy' if by_energy(outcomes) else 'overhead'} within "
        f"{CLOSE:.0%} of the lowest cache error, which scores each cache's estimate of the whole "
        "field. It rests on one draw of the samples; cachenet sweep tries several."
    )


def _doubts(
    outcomes: Sequence[Outcome], absent: Sequence[str], spans: set[tuple[str, ...]]
) -> list[str]:
    found = [f"The comparison is unfinished, and lacks {listed(absent)}."] if absent else []
    if len(spans) > 1 and all(each.finished for each in outcomes):
        lengths = listed([f"{length:,}" for length in sorted(set(map(len, spans)))])
        found.append(
            f"The methods were not scored on the same steps ({lengths} of them), so their errors "
            "are not quite comparable: give them one --window, or --windows all."
        )
    return found


def _warnings(outcomes: Sequence[Outcome], chosen: Outcome | None) -> tuple[list[str], list[str]]:
    """The runs' warnings: those that bear on the choice, and the rest."""
    affected: dict[str, list[Outcome]] = {}
    for each in outcomes:
        for warning in sentences.warnings(each):
            affected.setdefault(warning, []).append(each)
    urgent, further = list[str](), list[str]()
    for warning, runs in affected.items():
        everyone = len(runs) == len(outcomes) > 1
        text = f"{'Every method' if everyone else ', '.join(r.label for r in runs)}: {warning}"
        bears = everyone or any(run is chosen or not run.finished for run in runs)
        (urgent if bears else further).append(text)
    return urgent, further


def _accuracy(outcomes: Sequence[Outcome], error: str, chosen: Outcome | None) -> list[Block]:
    scopes = () if outcomes[0].fills_gaps else ("", "field_")
    bars = [
        each for scope in scopes for each in sections.error_bars(outcomes, error, scope, chosen)
    ]
    said = (say(each) for say in (sentences.cover, sentences.flags) for each in outcomes)
    trust = " ".join(filter(None, said))
    table = comparison_table(outcomes, error, scope=False)
    return [PlotRow(bars), table, trust]


def _cost(
    outcomes: Sequence[Outcome], error: str, shown: StoredRun, figures: Figures
) -> list[Block]:
    charts = [] if outcomes[0].fills_gaps else figures.costs
    # One method has no trade-off to show, though it may have a target.
    charts = [chart for chart in charts if len(outcomes) > 1 or not chart.x]
    network = sections.network_picture(shown, f"The network, under {shown.outcome.label}")
    return [
        radio_table(outcomes, error),
        PlotRow([*sections.chart_row(charts).plots, network]),
        Remark(guide) if (guide := reading_guide(charts, 1)) else None,
        Section("Bytes by class", [sections.ledger_table(outcomes)], folded=True),
    ]
