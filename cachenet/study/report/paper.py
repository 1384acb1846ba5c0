"""What a paper needs of a study: figures at a column's width, their data, and a LaTeX table.

The LaTeX needs no package but graphicx. Whatever a user wrote stays text in it.
"""

import shlex
from collections.abc import Sequence
from pathlib import Path

import tomli_w

from cachenet.errors import InputError
from cachenet.files.disk import write_file
from cachenet.files.writing import csv_bytes
from cachenet.study.report.figures import Figures, reading_guide
from cachenet.study.report.latex import as_caption
from cachenet.study.report.page import slug
from cachenet.study.report.paper_table import table_files
from cachenet.study.report.plots.charts import Chart, draw
from cachenet.study.report.plots.style import render
from cachenet.study.report.selection import Selection
from cachenet.study.results import Results
from cachenet.version import __version__

_COMMAND, _SCENARIO = "repeat.sh", "repeat.toml"
_MARK = "# Written by cachenet report --paper"


def write_paper(selection: Selection, command: str, folder: Path) -> None:
    """Write the files into `folder`. They replace those of an earlier call, and no others.

    `command` is the one that made the results: "sweep" or "compare".
    """
    if not (results := selection.results).points:
        raise InputError("no run has finished, so there is nothing for a paper yet")
    charts = Figures(selection).all()
    files = {_COMMAND: _command(results, command).encode(errors="backslashreplace")}
    if results.study.source:
        files[_SCENARIO] = tomli_w.dumps(results.study.source).encode(errors="backslashreplace")
    files |= {name: text.encode() for name, text in table_files(selection).items()}
    files["figures.tex"] = _figures(charts, results).encode()
    for chart in charts:
        rows = chart.records()
        files[f"{slug(chart.title)}.csv"] = csv_bytes([rows[0], *(row.values() for row in rows)])
        files[f"{slug(chart.title)}.pdf"] = render(draw(chart, paper=True), "pdf")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        ours = (folder / _COMMAND).is_file() and _MARK.encode() in (folder / _COMMAND).read_bytes()
        if not ours and (taken := [name for name in files if (folder / name).exists()]):
            raise InputError(
                f"{folder / taken[0]} exists, and is not ours: give another --paper DIR"
            )
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    for name, content in files.items():
        write_file(folder / name, content)


def _command(results: Results, command: str) -> str:
    study = results.study
    versions = ", ".join(dict.fromkeys(run.summary["cachenet"] for run in results.runs))
    head = f"{_MARK} {__version__}. The runs were made by cachenet {versions}.\n"
    if not study.source and (study.varied or len(study.points) > 1):
        return f"{head}# reproduction.json has their number.\ncachenet reproduce\n"
    vary = study.source.get("vary")
    counted = command == "sweep" and not (isinstance(vary, dict) and "seed" in vary)
    words = ["cachenet", command, *[_SCENARIO] * bool(study.source)]
    words += ["--seeds", str(len(study.seeds))] * counted
    return f'{head}cd "$(dirname "$0")" || exit\n{shlex.join([*words, "--out", "repeated"])}\n'


def _figures(charts: Sequence[Chart], results: Results) -> str:
    lines = [r"% Where this folder is not the paper's own, name it: \graphicspath{{FOLDER/}}"]
    for chart in charts:
        guide = reading_guide([chart], len(results.study.seeds))
        caption = " ".join(f"{chart.title}. {chart.caption} {guide}".split())
        lines += [
            r"\begin{figure}[tbp]",
            rf"\includegraphics[width=\linewidth]{{{slug(chart.title)}.pdf}}",
            rf"\caption{{{as_caption(caption)}}}\label{{fig:{slug(chart.title)}}}",
            r"\end{figure}",
        ]
    return "\n".join(lines) + "\n"
