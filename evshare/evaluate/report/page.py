"""A page as plain data, and its HTML. Everything in it is text: the template escapes it all."""

import base64
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from evshare.evaluate.report.explorer import scripts
from evshare.evaluate.scoring.text import Rows
from evshare.files import atomic, write_text
from evshare.version import __version__

DPI = 300
MOST_OPEN_ROWS = 24  # a longer table starts folded
MOST_ROWS = 1000


@dataclass
class Section:
    """A heading and its blocks, which can be stored as JSON. Figures are saved in `figures` as they are added."""

    title: str
    figures: Path
    blocks: list[dict[str, Any]] = field(default_factory=list)

    def text(self, words: str, look: str = "plain") -> None:
        """`look` is "plain", "lead", "small", "warning" or "command"."""
        self.blocks.append({"kind": "text", "words": words, "look": look})

    def table(
        self,
        rows: Rows,
        caption: str,
        left: int = 1,
        *,
        colours: dict[str, str] | None = None,
        prose: bool = False,
        folded: bool | None = None,
        about: dict[str, str] | None = None,
    ) -> None:
        """The first `left` columns hold words. `colours` maps first cells to swatches, and `about` to words at
        the end of their rows. `prose` stacks the cells on a narrow screen."""
        header, *body = rows
        if len(body) > MOST_ROWS:
            caption += f" The first {MOST_ROWS:,} of {len(body):,} rows; the CSV file has them all."
        folded = len(body) > MOST_OPEN_ROWS if folded is None else folded
        cells = {"kind": "table", "header": header, "rows": body[:MOST_ROWS], "caption": caption}
        looks = {"left": left, "folded": folded, "colours": colours or {}, "prose": prose}
        self.blocks.append(cells | looks | ({"about": about} if about else {}))

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        with atomic(self.figures / f"{name}.png") as scratch:
            figure.savefig(scratch, format="png", dpi=DPI)
        figure.set_layout_engine("none")  # the layout is known by now, and takes longer than the drawing
        with atomic(self.figures / f"{name}.pdf") as scratch:
            figure.savefig(scratch, format="pdf", dpi=DPI, metadata={"CreationDate": None})
        if not self.blocks or self.blocks[-1]["kind"] != "figures":
            self.blocks.append({"kind": "figures", "figures": []})
        self.blocks[-1]["figures"].append({"name": name, "caption": caption})

    def fold_figures(self, caption: str) -> None:
        """The figures just added start folded."""
        self.blocks[-1] |= {"caption": caption}

    def is_whole(self) -> bool:
        """Whether its figures are still on disk."""
        names = (figure["name"] for block in self.blocks for figure in block.get("figures", ()))
        return all((self.figures / f"{name}.png").exists() for name in names)


def write_page(path: Path, title: str, subtitle: str, sections: list[Section]) -> None:
    def embedded(file: Path) -> str:
        return "data:image/png;base64," + base64.b64encode(file.read_bytes()).decode()

    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True).from_string(source)
    parts = {"title": title, "subtitle": subtitle, "sections": sections, "version": __version__}
    has_timeline = any(block["kind"] == "timeline" for section in sections for block in section.blocks)
    write_text(path, template.render(parts, embedded=embedded, scripts=has_timeline and scripts()))
