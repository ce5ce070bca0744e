"""A variable of a file, whatever the format."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cranbench.problems import limits
from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError

CONTAINERS = ("cell", "struct array")
LONGEST_TEXT = 2**20
"""Bytes. Longer text is not read."""
Index = tuple[slice, ...]


@dataclass(frozen=True)
class Variable:
    """Its header, and how to get its content.

    Attributes:
        load: gives an array, a dict of variables for a `struct`, or an array of variables for the `CONTAINERS`. It is
            None for what is not made of numbers.
        part: reads a slice alone, where the format allows that. Unlike the others it works once the file is closed.
        verify: raises if the content is damaged, which reading a slice may not notice.
        text: gives an array of strings, if that is what it holds.
    """

    shape: tuple[int, ...]
    kind: str
    load: Callable[[], Any] | None = None
    part: Callable[[Index], Array] | None = None
    verify: Callable[[], None] | None = None
    text: Callable[[], Array] | None = None

    @property
    def readable(self) -> bool:
        return self.load is not None and self.kind not in ("struct", "struct array")

    def read(self, name: str) -> Any:
        """An array. That of a cell array holds arrays, and None for each entry that is not made of numbers."""
        if self.kind == "object":
            raise InputError(f"'{name}' holds Python objects, which are never unpickled; save a numeric array")
        if self.load is None or not self.readable:
            raise InputError(f"'{name}' must hold numbers, but is of type {self.kind}")
        limits.check_array(name, self.shape)
        content = self.load()
        if self.kind != "cell":
            return content
        limits.check_array(name, (sum(math.prod(entry.shape) for entry in content.flat),))
        return each_entry(lambda entry: entry.read(name) if entry.readable else None, content)

    def fields(self) -> dict[str, "Variable"]:
        """Of a struct. A container has those that all its entries have, each as a cell array of its own shape."""
        if self.load is None or self.kind not in ("struct", *CONTAINERS):
            return {}
        if self.kind == "struct":
            return self.load()
        structs = each_entry(Variable.fields, self.load())
        common = [name for first in structs.flat[:1] for name in first if all(name in each for each in structs.flat)]
        return {name: Variable(self.shape, "cell", partial(_column, structs, name)) for name in common}


def each_entry(function: Callable[[Any], Any], entries: Array) -> Array:
    found = np.empty(entries.shape, object)
    for index, entry in np.ndenumerate(entries):
        found[index] = function(entry)
    return found


def _column(structs: Array, name: str) -> Array:
    return each_entry(lambda fields: fields[name], structs)
