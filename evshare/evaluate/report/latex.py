"""The ranking, the bills and regret as LaTeX tables that need no package."""

import unicodedata

from evshare.errors import EvshareError, note
from evshare.evaluate.report.answer import ranked
from evshare.evaluate.scoring.regret import regret_rows
from evshare.evaluate.scoring.stability import AS_SETTLED, stability_rows
from evshare.evaluate.scoring.tables import Tables
from evshare.evaluate.scoring.text import Rows, as_rows, leading_scores, percent, score_table, without_blanks

_SIGNS = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "×": r"$\times$",
    "−": "$-$",
    "–": "--",
    "€": r"\texteuro{}",
    "£": r"\pounds{}",
    "¥": r"\textyen{}",
    "[": "{[}",  # at the start of a row, these two would be read as options of \\
    "*": "{*}",
}
_SIGNS |= {sign: f"${sign}$" for sign in "<>|"}
_SIGNS |= {
    letter: f"$\\{unicodedata.name(letter).split()[-1].lower().replace('lamda', 'lambda')}$"
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_SIGNS |= {letter: letter for letter in "ßøØæÆœŒłŁ"}
_ACCENTS = "\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327"  # those that LaTeX's default font has


def escaped(text: str) -> str:
    def spelt(sign: str) -> str:
        base, *accents = list(unicodedata.normalize("NFD", sign))
        if sign in _SIGNS:
            return _SIGNS[sign]
        if base.isascii() and base.isprintable() and ord(sign) < 0x180 and set(accents) <= set(_ACCENTS):
            return sign
        note(
            f"LaTeX's default font lacks {sign!r}, so the table has a ? for it. Label the policies with a dict, "
            "or rename the station."
        )
        return "?"

    return "".join(map(spelt, text))


def latex_table(result: Tables) -> str:
    order = ranked(result)
    keys = ["adjusted_cost", *(key for key in leading_scores(result) if key != "saving"), "delivered"]
    headings, *figures = without_blanks(score_table(result, order, keys))
    rows = [
        [
            "Policy",
            f"Cost ({escaped(result.scenario.currency)})",
            *(h[0].upper() + h[1:] for h in headings[2:]),
        ]
    ]
    marks = {"*": "Sees the future.", r"\dagger": "Breaks a constraint."}
    used = set[str]()
    for policy, (_, *cells) in zip(order, figures, strict=True):
        own = ["*"] * result.scores(policy)["sees_future"] + [r"\dagger"] * (
            not result.keeps_constraints(policy)
        )
        used.update(own)
        cells = [cell if cell == percent(None) else escaped(cell.replace("-", "−")) for cell in cells]
        rows.append([escaped(policy) + f"$^{{{''.join(own)}}}$" * bool(own), *cells])
    return _tabular(
        rows, 1, " ".join(f"$^{{{mark}}}$ {words}" for mark, words in marks.items() if mark in used)
    )


def latex_bills(result: Tables, table: str) -> str:
    """The "bills" or their "stability"."""
    if (frame := getattr(result, table)) is None:
        raise EvshareError(
            f'This comparison has no table of {table}. Compare two or more stations with bills="core".'
        )
    rows = as_rows(frame) if table == "bills" else stability_rows(frame, result.scenario.names)
    return _of_money(result, rows, 2 if table == "bills" else 3, AS_SETTLED)


def latex_regret(result: Tables) -> str:
    if result.regret is None:
        raise EvshareError("This comparison has no table of regret. Pass regret=True to compare.")
    return _of_money(result, regret_rows(result), 2, "Regret includes the worth of foresight.")


def _of_money(result: Tables, table: Rows, left: int, footnote: str) -> str:
    rows = [[name.capitalize() for name in table[0]]]
    rows += [[*row[:left], *(cell.replace("-", "−") for cell in row[left:])] for row in table[1:]]
    footnote = f"In {escaped(result.scenario.currency)}. {footnote}"
    return _tabular([list(map(escaped, row)) for row in rows], left, footnote)


def _tabular(rows: Rows, left: int, footnote: str) -> str:
    """The first `left` columns hold words."""
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    columns = len(rows[0])
    lines = [r"\begin{tabular}{@{}%s*{%d}{@{\hspace{0.8em}}r}@{}}" % ("l" * left, columns - left)]  # noqa: UP031
    lines += [r"\hline", header, r"\hline", *body, r"\hline"]
    if footnote:
        lines.append(rf"\multicolumn{{{columns}}}{{@{{}}l@{{}}}}{{\footnotesize {footnote}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])
