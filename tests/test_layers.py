import ast
from graphlib import TopologicalSorter

from tests.helpers import ROOT

BASICS = (
    "version",
    "aliases",
    "errors",
    "importing",
    "tracebacks",
    "arrays",
    "tuples",
    "files",
    "code_cache",
    "compiling",
    "threads",
    "cluster",
)
LAYERS = (
    *BASICS,
    "data",
    "devices",
    "forecasting.history",
    "envs",
    "forecasting",
    "planning",
    "policies",
    "baselines",
    "controls",
    "agents",
    "catalog",
    "interests",
    "evaluate",
    "train",
    "cli",
    "__main__",
)


def layer_of(module):
    """The place of the most specific layer that holds a module or a name; −1 for what is in none."""
    holding = [layer for layer in LAYERS if f"{module}.".startswith(f"evshare.{layer}.")]
    return LAYERS.index(max(holding, key=len)) if holding else -1


def test_imports_point_one_way():
    for file in set((ROOT / "evshare").rglob("*.py")) - {ROOT / "evshare/__init__.py"}:
        own = layer_of(".".join(file.relative_to(ROOT).with_suffix("").parts))
        assert own >= 0, f"{file} is in no layer"
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    name = f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".")
                    assert layer_of(name) <= own, f"{file} imports {name}"


def test_there_is_no_import_circle():
    """Imports inside functions, and those for type checking, count too."""
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / "evshare").rglob("*.py")
    }

    def imported(file):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                yield from (name if name in files else node.module for name in inner)

    graph = {module: set(imported(file)) & set(files) for module, file in files.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(files)  # a circle raises


def test_a_moved_module_gives_its_names_and_hides_nothing():
    from evshare.evaluate.rollout import Trajectory
    from evshare.evaluate.runs import Run, Task

    from evshare import evaluate
    from evshare.policies.learned import Agent

    assert Trajectory is evaluate.Trajectory and callable(evaluate.rollout)
    assert all(each.__module__.startswith("evshare.") for each in (Run, Task, Agent))
