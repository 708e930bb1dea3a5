"""Private members stay inside their package. `lint-imports` checks the layers."""

import ast
from collections import Counter, defaultdict
from pathlib import Path

import kr_cvx as kr

NAMED_TUPLE = {"_replace", "_asdict", "_fields"}  # Public, in spite of the underscore.


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE


def trespasses(sources):
    """The uses of private names that only another package defines, from {path: source}."""
    owners, uses = defaultdict(set), []
    for path, source in sources.items():
        package = path.parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                owners[node.name].add(package)
            elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
                owners[getattr(node, "attr", None) or node.id].add(package)
            elif isinstance(node, ast.Attribute):
                uses.append((path, package, node.attr))
            elif isinstance(node, ast.ImportFrom):
                uses += [(path, package, alias.name) for alias in node.names]
    return [
        f"{path}: {name}"
        for path, package, name in uses
        if is_private(name) and owners[name] and package not in owners[name]
    ]


def test_no_package_uses_the_private_members_of_another():
    root = Path(kr.__file__).parent
    sources = {path.relative_to(root): path.read_text("utf-8") for path in root.rglob("*.py")}
    assert trespasses(sources) == []
    sources[Path("plot/new.py")] = "from kr_cvx._problem import _fault\nsolution._u"
    assert len(trespasses(sources)) == 2


def test_no_two_classes_have_one_name():
    paths = Path(kr.__file__).parent.rglob("*.py")
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []
