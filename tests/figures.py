"""Saving a report's figures takes most of its time, so only the tests that look at the files get them in full."""

from pathlib import Path
from unittest.mock import patch

from matplotlib.figure import Figure

from evshare.evaluate.report.page import DPI

SKETCH_DPI = 30
_savefig = Figure.savefig


def _sketch(figure, file, **options):
    if options.get("dpi") != DPI:  # not a report's
        _savefig(figure, file, **options)
    elif options["format"] == "png":
        figure.set_layout_engine(None)
        _savefig(figure, file, format="png", dpi=SKETCH_DPI)
    else:
        Path(file).touch()


def sketched_figures():
    """Each figure of a report is still drawn, but small and with no layout. Its PDF is left empty."""
    return patch.object(Figure, "savefig", _sketch)


def full_figures():
    """Undoes `sketched_figures`, as a context or a decorator."""
    return patch.object(Figure, "savefig", _savefig)
