"""Builds the manual into site/. Zensical reads a copy, so that the same Markdown serves the repository too.

The README becomes the home page. A link to a file outside docs/ leads to a page that shows that file. Two markers
stand for text that only exists once the package is imported.
"""

import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import click

ROOT = Path(__file__).resolve().parents[2]
STAGE, SITE = ROOT / "build/manual", ROOT / "site"
OUTSIDE = re.compile(r"\]\((?:\.\./)*((?:evshare|examples)/[\w/]+\.py|CITATION\.cff)\)")


def stage():
    pages = {path.relative_to(ROOT / "docs").as_posix(): _read(path) for path in ROOT.glob("docs/**/*.md")}
    readme = _read("README.md").replace("](examples)", "](examples.md)")
    pages["index.md"] = re.sub(r'(\]\(|src=")docs/', r"\1", readme)
    _check_nav(pages)
    scripts = sorted(each.name for each in ROOT.glob("examples/*.py"))
    pages["examples.md"] = "# Examples\n\n" + "".join(f"- [{name}](examples/{name})\n" for name in scripts)

    shutil.rmtree(STAGE, ignore_errors=True)
    shutil.copytree(ROOT / "docs", STAGE, ignore=shutil.ignore_patterns("tools"))
    shutil.copy(ROOT / "docs/tools/iframe-worker.js", STAGE)
    for name, text in pages.items():
        for marker, fill in (("<!-- tasks -->", _tasks), ("<!-- commands -->", _commands)):
            if marker in text:
                text = text.replace(marker, fill())
        _write(name, OUTSIDE.sub(rf"]({'../' * name.count('/')}source/\1.md)", text))
    for path in {path for text in pages.values() for path in OUTSIDE.findall(text)}:
        code = f"````{'python' if path.endswith('.py') else 'yaml'}\n{_read(path)}````"
        _write(f"source/{path}.md", f"---\nsearch: {{exclude: true}}\n---\n# {path}\n\n{code}\n")


def build():
    # The cache would outlast a change to a docstring.
    command = [sys.executable, "-m", "zensical", "build", "--strict", "--clean"]
    if status := subprocess.call(command, cwd=ROOT):
        sys.exit(status)


def check_links():
    """Zensical checks links to pages, anchors and images, but not those to other files."""
    broken = [
        f"{page.relative_to(ROOT)} links to {link}, which is not a file of the site"
        for page in sorted(SITE.rglob("*.html"))
        if page.name != "404.html"  # only a server shows it
        for link in re.findall(r'<\w[^<>]* (?:href|src)="([^"#:]+)["#]', _read(page))
        if not ((file := (page.parent / unquote(link)).resolve()).is_file() and file.is_relative_to(SITE))
    ]
    if broken:
        sys.exit("\n".join(broken))


def _check_nav(pages):
    """Zensical does not mind a page that the navigation leaves out."""
    listed = set(re.findall(r"^ +- (?:.+: )?(\S+\.md)$", _read("mkdocs.yml"), re.MULTILINE))
    if odd := sorted(listed ^ set(pages)):
        sys.exit(f"In docs/ or in the nav of mkdocs.yml, but not in both: {', '.join(odd)}")


def _read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def _write(name, text):
    (STAGE / name).parent.mkdir(parents=True, exist_ok=True)
    (STAGE / name).write_text(text, encoding="utf-8")


def _tasks():
    import gymnasium as gym

    from evshare.controls.tasks import ANY_SITE, TASKS

    makers = {
        name: gym.envs.registration.load_env_creator(gym.spec(name).entry_point)
        for name in [*TASKS, ANY_SITE.id]
    }
    return "\n\n".join(f"### {name}\n\n{inspect.getdoc(make)}" for name, make in makers.items())


def _commands():
    from evshare.cli import main

    return "\n\n".join(
        f"## {name}\n\n```text\n{command.get_help(click.Context(command, info_name=f'evshare {name}'))}\n```"
        for name, command in main.commands.items()
    )


if __name__ == "__main__":
    stage()
    build()
    check_links()
