"""Sets and precoders that a study is given from Python. They become files in its folder, so that it can be repeated."""

import os
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cranbench.problems import keys
from cranbench.problems.errors import InputError, plain_name
from cranbench.problems.files import save_instance, save_set
from cranbench.problems.instance import Instance
from cranbench.problems.sets import InstanceSet
from cranbench.problems.solution_files import Precoders

FOLDER = "inputs"


def _file(given: Any, path: Path) -> Any:
    if isinstance(given, InstanceSet):
        save_set(path, given)
    elif isinstance(given, Instance):
        save_instance(path, given)
    else:
        return given
    return str(path)


def _scheme(given: Any, folder: Path) -> Any:
    """It may stand in a table with its label."""
    table = given if isinstance(given, Mapping) else {"name": given}
    precoders = table.get("name")
    if isinstance(precoders, np.ndarray) or (hasattr(precoders, "detach") and not callable(precoders)):
        raise InputError("an array is no scheme; make one of it with `import_precoders(array, set, axes=...)`")
    if not isinstance(precoders, Precoders):
        return given
    stem = re.sub(r"[^A-Za-z0-9]+", "-", precoders.name)[:60]
    path = folder / f"answers-{stem}-{zlib.crc32(precoders.name.encode()):08x}.npz"
    keys.write(path, {"V": precoders.V}, keys.SET_VERSION)
    return {"label": precoders.name, **table, "name": path}


def saved(study: Any, overrides: Mapping[str, Any], out: Path) -> tuple[str, dict[str, Any]]:
    """The study and the overrides, with paths in the place of what was in memory."""
    folder = out.absolute() / FOLDER
    if not isinstance(study, str | os.PathLike | InstanceSet | Instance):
        hint = "; `import_channels` makes a set of an array" if hasattr(study, "shape") else ""
        raise InputError(f"a study is a name, a path or a set, not {type(study).__name__}{hint}")
    changed = dict(overrides)
    for key, value in overrides.items():
        listed = enumerate(value if isinstance(value, list | tuple) else [value], 1)
        if plain_name(key) == "files":
            changed[key] = [_file(each, folder / f"set-{number}.npz") for number, each in listed]
        elif plain_name(key) == "schemes":
            changed[key] = [_scheme(each, folder) for _, each in listed]
    return os.fspath(_file(study, folder / "set.npz")), changed
