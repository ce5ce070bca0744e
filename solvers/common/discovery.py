"""Find named classes, so that a new backend or scheme needs no central list."""

import importlib
import inspect
import pkgutil
from functools import cache
from types import ModuleType


def defined_in(module: ModuleType, base: type) -> dict[str, type]:
    return {
        cls.name: cls  # type: ignore[attr-defined]
        for _, cls in inspect.getmembers(module, inspect.isclass)
        if issubclass(cls, base) and cls.__module__ == module.__name__ and "name" in vars(cls)
    }


@cache
def discover(package: str, base: type) -> dict[str, type]:
    """The named subclasses of `base` in the modules of `package`."""
    found = {}
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__):
        found.update(defined_in(importlib.import_module(f"{package}.{module.name}"), base))
    return dict(sorted(found.items()))
