"""Makes the manual's printed outputs, its notebook, its figures and the README's animation again.

python docs/tools/remake.py
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import nbclient
import nbformat
from PIL import Image

import evshare

DOCS = Path(__file__).parents[1]


def tutorial_cells() -> list[nbformat.NotebookNode]:
    """The page without its pictures and its sample output, since the notebook shows its own."""
    page = re.sub(
        r"```text\n.*?```\n|!\[.*?\)\n",
        "",
        (DOCS / "tutorial.md").read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    page = page.replace(" The same steps are in a [notebook](tutorial.ipynb).", "")
    kinds = nbformat.v4.new_markdown_cell, nbformat.v4.new_code_cell
    parts = enumerate(re.split(r"```python\n(.*?)```", page, flags=re.DOTALL))
    return [kinds[k % 2](text.strip(), id=f"cell-{k}") for k, text in parts if text.strip()]


def run(notebook: nbformat.NotebookNode, folder: str | Path) -> None:
    nbclient.execute(notebook, cwd=str(folder), kernel_name="python3", record_timing=False)


def write_notebook() -> None:
    saving = f"figure.savefig({str(DOCS / 'ranking.svg')!r}, metadata={{'Date': None}})"
    notebook = nbformat.v4.new_notebook(cells=[*tutorial_cells(), nbformat.v4.new_code_cell(saving)])
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3", "language": "python"}
    with tempfile.TemporaryDirectory() as folder:
        run(notebook, folder)
    notebook.cells.pop()
    nbformat.write(notebook, DOCS / "tutorial.ipynb")


def write_animation() -> None:
    """A Tuesday in May at `workplace` under `adaptive`, from 06:00 to 20:00."""
    env = gym.make("evshare/EVShare-v0", scenario="workplace", render_mode="rgb_array")
    observation, _ = env.reset(options={"episode": 18})
    policy, frames = evshare.make_policy("adaptive", env), []
    for slot in range(144 + 120):
        observation = env.step(policy.predict(observation)[0])[0]
        if slot >= 144 + 36 and slot % 2 == 0:
            frames.append(Image.fromarray(env.render()))
    palette = frames[len(frames) // 3].quantize(64, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(DOCS / "episode.gif", save_all=True, append_images=rest, duration=250, loop=0, optimize=True)


def write_flatness() -> None:
    found = evshare.evaluate.size("workplace", [3, 15, 27, 39], battery_per_kwh=150, pv_per_kw=1000)
    found.plot().savefig(DOCS / "flatness.png", dpi=150)


if __name__ == "__main__":
    subprocess.run([sys.executable, DOCS / "tools/outputs.py"], check=True)
    write_animation()
    write_flatness()
    write_notebook()
