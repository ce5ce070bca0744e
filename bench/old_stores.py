"""The trials of earlier versions of the store, in the form that `store.Store` takes."""

import json
import sqlite3
from collections.abc import Iterator
from typing import Any

import numpy as np

PLACING = ("key", "seed", "place", "method", "draw", "batch")


def with_utility(result: dict[str, Any]) -> dict[str, Any]:
    """Those versions leave out a utility that is the WSR."""
    return result if result.get("utility") is not None else result | {"utility": result.get("wsr")}


def _draws(packed: bytes) -> dict[str, Any]:
    """From a line of JSON with the columns' names and the distinct endings, each draw's ending, and the columns."""
    line, _, numbers = packed.partition(b"\n")
    head = json.loads(line)
    names = ["ending", *head["columns"]]
    columns = dict(zip(names, np.frombuffer(numbers, "<f8").reshape(len(names), -1), strict=True))
    if "wsr" in columns:
        columns.setdefault("utility", columns["wsr"])
    values = b"".join(column.tobytes() for column in columns.values())
    return {"draws": (tuple(columns), values), "endings": head["endings"]}


def trials(
    db: sqlite3.Connection, table: str, shared: dict[int, dict[str, Any]]
) -> Iterator[tuple[tuple[Any, ...], dict[str, Any], bytes]]:
    """Of versions 2 to 4, which have a column for each number: the `PLACING`, the result and the packed trace."""
    rows = db.execute(f"SELECT * FROM {table}")
    names = [column[0] for column in rows.description]
    for row in rows:
        result = dict(zip(names, row, strict=True))
        placing = tuple(result.pop(name) for name in PLACING)
        trace, packed, conditions = (result.pop(name) for name in ("trace", "draws", "conditions"))
        own = _draws(packed) if packed else {}
        yield placing, with_utility(result) | own | shared[conditions], trace
