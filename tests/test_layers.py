import ast

from tests.helpers import ROOT

BASICS = ("errors", "arrays", "compiling", "files", "cluster")
LAYERS = (*BASICS, "data", "envs", "policies", "baselines", "catalog", "evaluate", "train", "cli", "__main__")


def test_imports_point_one_way():
    package = ROOT / "evshare"
    for file in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = LAYERS.index(file.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for name in (
                    f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names
                ):
                    top, layer, *_ = [*name.split("."), ""]
                    assert top != "evshare" or layer not in LAYERS[own + 1 :], f"{file} imports {name}"
