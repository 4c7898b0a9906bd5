"""Compares the output that the pages show with what their code prints, and brings it up to date.

python docs/tools/outputs.py [PAGE ...]

A `text` block shows the output of the block just above it. For Python that is all of it. For commands it is a run of
lines, or several with a line of "..." between them. A `toml` block that begins "# Add to FILE" is added to that file.
"""

import io
import math
import re
import shlex
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from difflib import SequenceMatcher
from pathlib import Path
from typing import NamedTuple

from click.testing import CliRunner

from evshare.cli import main

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NEEDS_DOWNLOADS = ("data.md",)
IN_ORDER = ("worked-example.md",)  # each command needs the files of those before it
GAP = "\n\n...\n\n"
BLOCK = re.compile(r"^```(\w+)\n((?:(?!```).*\n)*)```\n(?:\n```text\n((?:(?!```).*\n)*)```\n)?", re.MULTILINE)
ADDITION = re.compile(r"# Add to (\S+)\n")
DECIMAL = re.compile(r"(-?\d[\d,]*\.\d+)")
NUMBER = re.compile(r"(-?\d[\d,]*(?:\.\d+)?)")
SOLVER_NOISE = 1e-4
# Where stations can buy for each other at the same price, another machine's rounding moves energy between them.
SENSITIVE, SENSITIVE_NOISE = ("worked-example.md", "sizing.md"), 0.01
TRAINED = "PPO"  # how the line begins of an agent that the page trains


class Step(NamedTuple):
    language: str
    code: str
    shown: str | None
    span: tuple[int, int]  # of `shown`, in the page
    is_sensitive: bool = False


def steps(page: Path) -> list[Step]:
    found = []
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        if block[1] != "text":
            found.append(Step(block[1], block[2], block[3], block.span(3), page.name in SENSITIVE))
        elif page.name == "evaluation.md":  # which names this command in a sentence
            found.append(Step("sh", "evshare demo\n", block[2], block.span(2)))
    return found


def commands(code: str) -> list[list[str]]:
    return [shlex.split(line, comments=True)[1:] for line in code.splitlines() if line.startswith("evshare ")]


def printed_by(step: Step, names: dict) -> str:
    """Runs the step in the present folder. A page's Python shares its `names`."""
    if step.language == "python":
        with redirect_stdout(io.StringIO()) as printed:
            exec(step.code, names)
        return printed.getvalue()
    if step.language == "toml":
        if file := ADDITION.match(step.code):
            Path(file[1]).write_text(f"{Path(file[1]).read_text('utf-8')}\n{step.code}", "utf-8")
        return ""
    results = [CliRunner().invoke(main, words, catch_exceptions=False) for words in commands(step.code)]
    if failed := [result.output for result in results if result.exit_code]:
        raise RuntimeError(failed[0])
    return "".join(result.stdout for result in results)


def _lines(text: str) -> list[str]:
    return [line.rstrip() for line in text.strip("\n").splitlines()]


def _steady_lines(text: str) -> list[str]:
    """Without timings. A trained agent's lines lose their figures, and go last, since its rank varies too."""
    lines, is_timed = [], False
    for line in (" ".join(line.split()) for line in _lines(text)):
        is_timed = bool(line) and (is_timed or line.endswith(" seconds"))
        line = line.rpartition(" ")[0] if is_timed else line
        lines.append(DECIMAL.sub("#", line) if line.startswith(TRAINED) else line)
    return sorted(lines, key=lambda line: line.startswith(TRAINED))


def _is_near(shown: str, printed: str, noise: float) -> bool:
    """A solver's noise may also tip the rounding of the last digit."""
    digits = {len(each.partition(".")[2]) for each in (shown, printed)}
    figures = [float(each.replace(",", "")) for each in (shown, printed)]
    last_digit = 1.01 / 10 ** min(digits) if min(digits) else 0
    return len(digits) == 1 and math.isclose(*figures, rel_tol=noise, abs_tol=last_digit)


def agree(shown: str, printed: str, is_sensitive: bool = False) -> bool:
    figure, noise = (NUMBER, SENSITIVE_NOISE) if is_sensitive else (DECIMAL, SOLVER_NOISE)
    ours, theirs = (figure.split("\n".join(_steady_lines(text))) for text in (shown, printed))
    pairs = zip(ours[1::2], theirs[1::2], strict=True)
    return ours[::2] == theirs[::2] and all(_is_near(*pair, noise) for pair in pairs)


def _most_like(part: str, printed: str) -> str:
    """The run of printed lines that is most like this part. It may have gained or lost a few."""
    wanted, lines = part.split(), _lines(printed)
    sizes = [max(len(_lines(part)) + more, 1) for more in (0, 1, -1, 2, -2)]
    runs = ["\n".join(lines[k : k + size]).strip("\n") for size in sizes for k in range(len(lines))]
    if same := next((run for run in runs if agree(part, run)), None):
        return same

    def likeness(run: str) -> float:
        shapes = ([DECIMAL.sub("#", word) for word in words] for words in (wanted, run.split()))
        return sum(SequenceMatcher(None, *pair, False).ratio() for pair in (shapes, (wanted, run.split())))

    return max(runs, key=likeness, default="")


def up_to_date(step: Step, printed: str) -> str | None:
    """What the page should show. That is what it does show, unless it is stale."""
    if step.shown is None:
        return None
    if step.language == "sh":
        printed = GAP.join(_most_like(part, printed) for part in step.shown.split(GAP))
    return step.shown if agree(step.shown, printed, step.is_sensitive) else "\n".join(_lines(printed)) + "\n"


def refresh(page: Path) -> None:
    if page.name in NEEDS_DOWNLOADS:
        print(f"{page.name} is left as it is, since its commands need downloaded files.")
        return
    if not any(step.shown for step in steps(page)):
        return
    text, names = page.read_text(encoding="utf-8"), {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        played = [step for step in steps(page) if step.shown or step.language in ("python", "toml")]
        outputs = [(step, up_to_date(step, printed_by(step, names))) for step in played]
    for step, output in reversed(outputs):
        if output != step.shown:
            text = text[: step.span[0]] + output + text[step.span[1] :]
            print(f"{page.name} has a new output. Check the words around it:\n{output}")
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(page)
