"""The former names of modules, so that the pickles of earlier releases still find their classes."""

from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_NEW_NAMES = {
    "camera": "geometry.camera",
    "camera.shutter": "geometry.shutter",
    "ground": "geometry.ground",
    "lens": "geometry.lens",
    "render.stabiliser.result": "render.stabiliser.views",
    "render.stabiliser.surround": "render.stabiliser.mesh",
    "training": "batch",
    "training.dataset": "batch.dataset",
}


class MovedModules(MetaPathFinder, Loader):
    """Imports a former name as an empty package that forwards its attributes."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:  # type: ignore[override]
        package, _dot, inner = name.partition(".")
        return ModuleSpec(name, self, is_package=True) if package == __package__ and inner in _NEW_NAMES else None

    def exec_module(self, module: ModuleType) -> None:
        new = import_module(f".{_NEW_NAMES[module.__name__.partition('.')[2]]}", __package__)
        vars(module)["__getattr__"] = lambda name: getattr(new, name)
