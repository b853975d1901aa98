"""The package has the layers that the manual states, and no modules that import each other."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "torchep").rglob("*.py")
}


def imports(path):
    """Every module of the package that a file names, inside functions too."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, path
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in names}
    return found & MODULES.keys()


GRAPH = {name: imports(path) for name, path in MODULES.items()}


def test_each_layer_imports_only_from_those_below():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page.partition("\n## ")[0], re.MULTILINE)
    depth = {part: i for i, row in enumerate(rows) for part in re.findall(r"`(\w+)", row)}
    top = {"torchep", "torchep.__main__"}
    part_of = {name: name.split(".")[1] for name in MODULES.keys() - top}
    assert set(part_of.values()) == set(depth)
    upwards = [
        (name, other)
        for name, part in part_of.items()
        for other in GRAPH[name]
        if other in top or (part_of[other] != part and depth[part_of[other]] < depth[part])
    ]
    assert not upwards


def test_no_modules_import_each_other():
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(MODULES)
