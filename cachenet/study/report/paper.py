"""What a paper needs of a study: figures at a column's width, their data, and a LaTeX table.

The LaTeX needs no package but graphicx. Whatever a user wrote stays text in it.
"""

import math
import re
import shlex
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import tomli_w

from cachenet.errors import InputError
from cachenet.files.disk import write_file
from cachenet.files.writing import csv_bytes
from cachenet.study.report.figures import Figures, reading_guide
from cachenet.study.report.page import slug
from cachenet.study.report.plots.charts import Chart, draw
from cachenet.study.report.plots.style import render
from cachenet.study.results import Mean, Results
from cachenet.study.tables import format_bytes, format_rounds, point_names, tuning_words
from cachenet.version import __version__

_COMMAND, _SCENARIO = "repeat.sh", "repeat.toml"
_MARK = "# Written by cachenet report --paper"
_ROWS_IN_A_COLUMN = 40
_SIGNS = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"},
    # Braces stop ligatures such as -- and !`, and keep a row from beginning with an option.
    **{sign: "{" + sign + "}" for sign in "[]*`"},
    **{"-": "-{}", "'": "'{}", "–": "--", "—": "---", "…": r"\ldots{}", "’": "'{}", "ß": r"\ss{}"},
    **{"ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "œ": r"\oe{}", "ł": r"\l{}", "Ł": r"\L{}"},
    **{"±": r"$\pm$", "×": r"$\times$", "−": "$-$", "≤": r"$\leq$", "≥": r"$\geq$"},
    **{"°": r"$^\circ$", "µ": r"$\mu$", "→": r"$\to$", "ℓ": r"$\ell$", "∞": r"$\infty$"},
    **{sign: f"$_{digit}$" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{sign: f"$^{digit}$" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{
        letter: f"$\\{name.capitalize() if letter.isupper() else name}$"
        for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
        for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
    },
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


def write_paper(results: Results, command: str, folder: Path, *, decibels: bool) -> None:
    """Write the files into `folder`. They replace those of an earlier call, and no others.

    `command` is the one that made the results: "sweep" or "compare".
    """
    if not results.points:
        raise InputError("no run has finished, so there is nothing for a paper yet")
    charts = Figures(results, decibels=decibels).all()
    files = {_COMMAND: _command(results, command).encode(errors="backslashreplace")}
    if results.study.source:
        files[_SCENARIO] = tomli_w.dumps(results.study.source).encode(errors="backslashreplace")
    files["table.tex"] = _table(results, decibels=decibels).encode()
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


def as_latex(text: str) -> str:
    """Give LaTeX that prints `text`. pdfLaTeX prints a sign that it has no font for by number."""
    return "".join(map(_letter, unicodedata.normalize("NFC", text)))


def _letter(letter: str) -> str:
    if letter in _SIGNS:
        return _SIGNS[letter]
    if not letter.isprintable() or letter.isspace():
        return " "
    if letter.isascii():
        return letter
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return rf"\ifdefined\Umathchar\char{ord(letter)}\relax\else{{[U+{ord(letter):04X}]}}\fi{{}}"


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


def _table(results: Results, *, decibels: bool) -> str:
    (header, names), error = point_names(results), results.error
    units = (results.unit if error == "rmse" else "", "dB" if decibels else "")
    unit = ", ".join(filter(None, units))
    factor = (10 if error == "nmse" else 20) * decibels
    title = f"{error.upper()} ({unit})" if unit else error.upper()
    measures = [title, "rounds", "overhead", "control"]
    rows = [
        [
            *map(as_latex, name),
            _with_margin(point.error(error), factor)
            + ("" if point.is_sound(error) else r"$^\dagger$"),
            format_rounds(point.mean(lambda run: run.rounds).value),
            format_bytes(point.bytes("overhead").value),
            format_bytes(point.bytes("control").value) if point.needs_coordinator else "none",
        ]
        for name, point in zip(names, results.points, strict=True)
    ]
    notes = [
        f"Means over {len(results.study.seeds)} seeds, with 95% confidence intervals."
        if len(results.study.seeds) > 1
        else "One seed.",
        "The error is that of each cache's whole field. Rounds and bytes are per window.",
        "Control: the part of the overhead that is to or from a coordinator, if one is needed.",
        "Dagger: a run broke down, or left no error to score.",
        *tuning_words(results),
    ]
    lines = ["% " + " ".join(note.split()).encode("ascii", "replace").decode() for note in notes]
    for first in range(0, len(rows), _ROWS_IN_A_COLUMN):
        own = [list(map(as_latex, header + measures)), *rows[first : first + _ROWS_IN_A_COLUMN]]
        head, *body = (" & ".join(row) + r" \\" for row in own)
        lines += [
            r"\begingroup\footnotesize\setlength{\tabcolsep}{4pt}%",
            *[r"\renewcommand{\arraystretch}{1.3}%"] * decibels,
            rf"\setbox0=\hbox{{\begin{{tabular}}{{@{{}}{'l' * len(header)}rrrr@{{}}}}",
            *(r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}}%"),
            r"\noindent\ifdim\wd0>\linewidth\ifdefined\resizebox\resizebox{\linewidth}{!}{\box0}"
            r"\else\box0\fi\else\box0\fi\par\endgroup",
        ]
    return "\n".join(lines) + "\n"


def _with_margin(mean: Mean, decibels: int) -> str:
    """The mean has three digits, and the margin as many decimals."""
    value, margin = mean.value, mean.margin
    if not math.isfinite(value) or (decibels and value <= 0):
        return "n/a"
    if decibels:
        # In decibels an interval is lopsided, and it may have no lower end.
        up, down = (
            f"{decibels * math.log10(ratio):+.1f}" if ratio > 0 else r"-\infty"
            for ratio in (1 + margin / value, 1 - margin / value)
        )
        interval = f"^{{{up}}}_{{{down}}}" if margin >= 0 else ""
        return f"${decibels * math.log10(value):.1f}{interval}$"
    power = math.floor(math.log10(value)) if value else 0
    scale = 0 if -4 <= power < 4 else power
    parts = (part / 10**scale for part in (value, margin) if not math.isnan(part))
    text = r" \pm ".join(f"{part:.{max(2 - power + scale, 0)}f}" for part in parts)
    return rf"$({text}) \cdot 10^{{{scale}}}$" if scale else f"${text}$"


def _figures(charts: Sequence[Chart], results: Results) -> str:
    lines = [r"% Where this folder is not the paper's own, name it: \graphicspath{{FOLDER/}}"]
    guide = reading_guide(charts, len(results.study.seeds))
    for chart in charts:
        ending = guide if chart is charts[0] else ""
        caption = re.sub(" +", " ", f"{chart.title}. {chart.caption} {ending}")
        lines += [
            r"\begin{figure}[tbp]",
            rf"\includegraphics[width=\linewidth]{{{slug(chart.title)}.pdf}}",
            rf"\caption{{{as_latex(caption.strip())}}}\label{{fig:{slug(chart.title)}}}",
            r"\end{figure}",
        ]
    return "\n".join(lines) + "\n"
