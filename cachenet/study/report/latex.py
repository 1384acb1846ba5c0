"""Users' text as LaTeX, which needs no package."""

import unicodedata

_SIGNS = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"},
    # Braces stop ligatures such as -- and !`, and keep a row from beginning with an option.
    **{sign: "{" + sign + "}" for sign in "[]*`"},
    **{
        "-": "-{}",
        "'": "'{}",
        "–": "--",
        "—": "---",
        "“": "``",
        "”": "''",
        "…": r"\ldots{}",
        "’": "'{}",
        "ß": r"\ss{}",
    },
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


def as_latex(text: str) -> str:
    """Give LaTeX that prints `text`. pdfLaTeX prints a sign that it has no font for by number."""
    return "".join(map(_letter, unicodedata.normalize("NFC", text)))


def as_caption(text: str) -> str:
    """Give LaTeX that prints `text`, and breaks no line inside "loss = 0"."""
    return as_latex(text).replace(" = ", "~=~")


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
