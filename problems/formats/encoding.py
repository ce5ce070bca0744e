"""Text as editors and spreadsheets save it."""

import codecs
import re

from cranbench.problems.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(raw: bytes, legacy: bool = False) -> str:
    """With plain line ends and spaces. `legacy` admits any code page, for a file in which only ASCII matters."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if not legacy or encoding != "utf-8-sig":
            line = raw[: error.start].count(b"\n") + 1
            raise InputError(f"line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8") from None
        text = raw.decode("cp1252", errors="replace")
    return re.sub(r"\r\n?", "\n", text).replace("\u00a0", " ").rstrip("\x1a")
