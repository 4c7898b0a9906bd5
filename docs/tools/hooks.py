"""Lets the same Markdown serve the repository and the site.

The README becomes the home page. A link to a file outside docs/ leads to a page that shows that file. Two markers
stand for text that only exists once the package is imported.
"""

import inspect
import posixpath
import re
from pathlib import Path

import click
from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parents[2]
OUTSIDE = re.compile(r"\]\(((?:\.\./)+(?:evshare|examples)/[\w/]+\.py|CITATION\.cff)\)")


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](examples)", "](examples.md)")
    files.append(File.generated(config, "index.md", content=re.sub(r'(\]\(|src=")docs/', r"\1", readme)))
    scripts = sorted(ROOT.glob("examples/*.py"))
    pages = {
        "examples.md": "# Examples\n\n"
        + "\n".join(f"- [{each.name}](../examples/{each.name})" for each in scripts)
    }
    texts = [*pages.values(), *(page.content_string for page in files.documentation_pages())]
    for path in {link.lstrip("./") for text in texts for link in OUTSIDE.findall(text)}:
        code, language = (
            (ROOT / path).read_text(encoding="utf-8"),
            "python" if path.endswith(".py") else "yaml",
        )
        pages[_page_of(path)] = (
            f"---\nsearch: {{exclude: true}}\n---\n# {path}\n\n````{language}\n{code}````\n"
        )
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content, inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def on_page_markdown(markdown, page, **_):
    def to_page(link):
        return f"]({posixpath.relpath(_page_of(link[1].lstrip('./')), posixpath.dirname(page.file.src_uri) or '.')})"

    for marker, text in (("<!-- tasks -->", _tasks), ("<!-- commands -->", _commands)):
        if marker in markdown:
            markdown = markdown.replace(marker, text())
    return OUTSIDE.sub(to_page, markdown)


def _page_of(path):
    return f"source/{path}.md"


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
