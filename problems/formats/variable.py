"""A variable of a file, whatever the format."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cranbench.problems import limits
from cranbench.problems.errors import InputError


@dataclass(frozen=True)
class Variable:
    """Its header, and how to get its content.

    `load` gives an array, an object array of arrays for kind `cell`, or a dict of variables for kind
    `struct`. It is None for what is not made of numbers.
    """

    shape: tuple[int, ...]
    kind: str
    load: Callable[[], Any] | None = None

    def read(self, name: str) -> Any:
        if self.kind == "object":
            raise InputError(f"'{name}' holds Python objects, which are never unpickled; save a numeric array")
        if self.load is None or self.kind == "struct":
            raise InputError(f"'{name}' must hold numbers, but is of type {self.kind}")
        limits.check_array(name, self.shape)
        return self.load()

    def fields(self) -> dict[str, "Variable"]:
        return self.load() if self.kind == "struct" and self.load else {}
