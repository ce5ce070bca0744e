"""TOML as people save it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from cranbench.problems.errors import InputError
from cranbench.problems.formats.encoding import decode

MAX_BYTES = 2**20


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError("larger than 1 MiB, the limit for a study file")
    text = decode(raw)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        hint = ""
        if "\\" in line:
            hint = " Write paths with / or in 'single quotes'."
        elif re.search("[“”‘’]", line):
            hint = ' Use straight "quotes".'
        elif line:
            hint = ' Text needs quotes, as in "30 dBm".'
        raise InputError(f"not valid TOML: {error}" + (f": {line}.{hint}" if line else "")) from None
