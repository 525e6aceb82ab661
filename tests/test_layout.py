"""The shape of the package: imports point one way, and folders stay small."""

import ast
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "trgmc_gpu"
# Each may import only from those before it.
LAYERS = (
    *("errors", "runtime", "geometry", "camera", "lens", "optics", "motion_field", "kernels"),
    *("config", "storage", "ground", "alignment", "summary", "video"),
    *("features", "congealing", "keyframes", "registration", "stages", "paper", "aligners"),
    *("render", "transform", "trackers", "jobs", "datasets", "training", "evaluation", "cli"),
)
ENTRY_POINTS = ("__init__", "__main__")  # of the whole package, so they stand above every layer
MAX_FILES = 13  # Python files in a folder

Module = tuple[str, ...]  # a file's path in the package, such as ("video", "file") or ("video", "__init__")


def statements(node: ast.AST) -> Iterator[ast.Import | ast.ImportFrom]:
    """Every import that can run, also inside functions."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        yield node
    for_types = isinstance(node, ast.If) and ast.unparse(node.test) in ("TYPE_CHECKING", "typing.TYPE_CHECKING")
    for child in node.orelse if for_types else ast.iter_child_nodes(node):
        yield from statements(child)


def imported_names(module: Module, source: str) -> Iterator[tuple[str, ...]]:
    """Absolute dotted names, in parts. The last part may be a module or something in one."""
    for statement in statements(ast.parse(source)):
        start = []
        if isinstance(statement, ast.ImportFrom):
            if statement.level:
                start += (PACKAGE.name, *module)[: -statement.level]
            if statement.module:
                start += statement.module.split(".")
        for alias in statement.names:
            yield (*start, *alias.name.split("."))


@cache
def names_by_module() -> dict[Module, set[tuple[str, ...]]]:
    files = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
    return {module: set(imported_names(module, path.read_text("utf-8"))) for module, path in files.items()}


def defining_module(name: tuple[str, ...]) -> Module:
    for candidate in (name, (*name, "__init__"), name[:-1], (*name[:-1], "__init__")):
        if candidate in names_by_module():
            return candidate
    raise AssertionError(f"no module holds {'.'.join(name)}")


def inner_imports() -> Iterator[tuple[Module, Module]]:
    """Pairs of an importing and an imported file."""
    for module, names in names_by_module().items():
        for root, *name in names:
            if root == PACKAGE.name and name != ["__version__"]:
                yield module, defining_module(tuple(name))


def assert_no_circle(graph: dict[Module, set[Module]]) -> None:
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join("/".join(module) for module in reversed(error.args[1])))


def test_imports_are_found_in_functions_but_not_where_only_types_need_them():
    source = "if TYPE_CHECKING:\n  import a\nelse:\n  import b.c\ndef f():\n  from ..video import file"
    assert set(imported_names(("jobs", "job"), source)) == {("b", "c"), ("trgmc_gpu", "video", "file")}


def test_no_circle_between_files():
    graph = defaultdict(set)
    for importer, imported in inner_imports():
        graph[importer].add(imported)
    assert_no_circle(graph)


def test_no_circle_between_sibling_folders():
    """A folder counts as one, among the folders and files beside it."""
    graph = defaultdict(set)
    for importer, imported in inner_imports():
        depth = 1
        while importer[:depth] == imported[:depth] and depth < len(importer):
            depth += 1
        graph[importer[:depth]].add(imported[:depth])
    assert_no_circle(graph)


def test_imports_follow_the_layers():
    order = LAYERS + ENTRY_POINTS
    assert {module[0] for module in names_by_module()} == set(order)
    backwards = {
        f"{'/'.join(importer)} imports {'/'.join(imported)}"
        for importer, imported in inner_imports()
        if order.index(imported[0]) > order.index(importer[0])
    }
    assert not backwards


def test_folders_are_small():
    folders = {path.parent for path in PACKAGE.rglob("*.py")}
    sizes = {folder: len(list(folder.glob("*.py"))) for folder in folders}
    assert not {str(folder): size for folder, size in sizes.items() if size > MAX_FILES}


def test_only_video_imports_pyav():
    users = {module for module, names in names_by_module().items() if any(name[0] == "av" for name in names)}
    assert not {"/".join(module) for module in users if module[0] != "video"}
