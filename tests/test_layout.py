"""The order of the package's folders."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "trgmc_gpu"
# Each may import only from those before it.
ORDER = (
    *("errors", "moved", "runtime", "geometry", "kernels", "media", "config", "alignment", "estimation"),
    *("render", "transform", "trackers", "batch", "evaluation", "cli", "__init__", "__main__"),
)


def imported_folders(path):
    for statement in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(statement, ast.ImportFrom) and statement.level == len(path.relative_to(PACKAGE).parts):
            names = [statement.module] if statement.module else [alias.name for alias in statement.names]
            yield from (name.partition(".")[0] for name in names if name != "__version__")


def test_imports_follow_the_order_of_the_folders():
    pairs = {
        (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), imported)
        for path in PACKAGE.rglob("*.py")
        for imported in imported_folders(path)
    }
    assert ("render", "estimation") in pairs
    assert not {(importer, imported) for importer, imported in pairs if ORDER.index(imported) > ORDER.index(importer)}
