"""The rules that docs/architecture.md states about the source as a whole."""

import ast
import graphlib
from collections import defaultdict
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "ramcp_gym"

# From the lowest up. What is not listed, such as `_utils`, lies under them all.
LAYERS = [
    ("belief",),
    ("problem",),
    ("risk",),
    ("priors",),
    ("policies",),
    ("simulators",),
    ("search",),
    ("planners", "toolkit"),
    ("envs",),
    ("agents",),
    ("evaluation",),
    ("strategies",),
    ("drawing",),
    ("analysis",),
    ("io", "paper", "page"),
    ("cli",),
]


def sources(package):
    """Return the syntax tree of each module in a package, by the module's full name."""
    trees = {}
    for path in package.rglob("*.py"):
        name = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        trees[name.removesuffix(".__init__")] = ast.parse(path.read_text("utf-8"))
    return trees


def imports(package):
    """Return what each module imports, also inside functions and under `TYPE_CHECKING`."""
    trees = sources(package)
    imported = {name: set() for name in trees}
    for name, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                imported[name].update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{name} has a relative import"
                for alias in node.names:
                    submodule = f"{node.module}.{alias.name}"
                    imported[name].add(submodule if submodule in trees else node.module)
    return imported


def check_for_circles(package):
    graphlib.TopologicalSorter(imports(package)).prepare()


def test_imports_point_one_way():
    rank = {name: place for place, layer in enumerate(LAYERS) for name in layer}
    for importer, modules in imports(PACKAGE).items():
        if importer in ("ramcp_gym", "ramcp_gym.__main__"):
            continue
        home = importer.split(".")[1]
        for module in modules:
            package, _, layer = module.partition(".")
            layer = layer.partition(".")[0]
            assert package != "gymnasium" or rank.get(home, -1) >= rank["envs"], importer
            assert (
                package != "ramcp_gym"
                or layer not in rank
                or layer == home
                or rank[layer] < rank.get(home, -1)
            ), importer


def test_no_imports_form_a_circle():
    check_for_circles(PACKAGE)


def test_a_circle_is_found_even_inside_a_function(tmp_path):
    package = tmp_path / "package"
    package.mkdir()
    (package / "hen.py").write_text("from package import egg")
    (package / "egg.py").write_text("def hatch():\n    from package.hen import Hen")
    with pytest.raises(graphlib.CycleError):
        check_for_circles(package)


def test_no_two_classes_share_a_name():
    modules_by_class = defaultdict(list)
    for name, tree in sources(PACKAGE).items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                modules_by_class[node.name.lstrip("_")].append(name)
    assert {name: modules for name, modules in modules_by_class.items() if len(modules) > 1} == {}
