"""TOML as people save it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from cranbench.problems.errors import InputError

MAX_BYTES = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8") from None


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError("larger than 1 MiB, the limit for a study file")
    text = re.sub(r"\r\n?", "\n", _decode(raw)).replace("\u00a0", " ").rstrip("\x1a")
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
