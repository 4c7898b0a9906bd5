"""Reads a report and the terminal's text as their reader does. A table is a list of rows, with | between cells."""

import base64
import gzip
import html
import json
import re
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from unittest.mock import patch

from matplotlib.figure import Figure


class Said:
    """Equals the template filled with its figures. One that lies half-way may be rounded either way."""

    def __init__(self, template, *figures):
        self.forms = {template.format(*each) for each in product(*((x - 1e-5, x + 1e-5) for x in figures))}

    def __eq__(self, text):
        return text in self.forms

    def __repr__(self):
        return repr(max(self.forms))


def amounts(words, figures):
    return Said(words + "|{:,.2f}" * len(figures), *figures)


def printed_tables(text):
    return [[re.sub("  +", "|", line) for line in block.splitlines()] for block in text.split("\n\n")]


def without(table, *columns):
    rows = [row.split("|") for row in table]
    return [
        "|".join(cell for name, cell in zip(rows[0], row, strict=True) if name not in columns) for row in rows
    ]


def bar_heights(figure):
    return [bar.get_height() for bar in figure.axes[0].patches]


@contextmanager
def kept_figures():
    """Lists the figures that are saved, and leaves their files empty, since rendering takes most of a report's time."""
    figures = []

    def keep(figure, file, format, **options):
        Path(file).touch()
        if format == "png":
            figures.append(figure)

    with patch.object(Figure, "savefig", keep):
        yield figures


def _within(tag, markup):
    return re.findall(rf"<{tag}\b[^>]*>(.*?)</{tag}>", markup, re.DOTALL)


def _words(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", "", markup)).split())


class Page:
    def __init__(self, folder, figures=()):
        markup = (folder / "report.html").read_text("utf-8")
        _, *packed = re.findall('<script type="text/plain">(.*?)</script>', markup)  # after the library
        self.timeline = [json.loads(gzip.decompress(base64.b64decode(each))) for each in packed]
        body = re.sub("<script.*?</script>", "", markup, flags=re.DOTALL).partition("<footer>")[0]
        self.sentences = [
            each for text in _within("p", body) for each in re.split(r"(?<=\.) (?=\S)", _words(text))
        ]
        self.tables = [
            ["|".join(map(_words, _within("t[hd]", row))) for row in _within("tr", table)]
            for table in _within("table", body)
        ]
        self.figures = dict(zip(re.findall(r"figures/([\w-]+)\.pdf", body), figures, strict=False))
