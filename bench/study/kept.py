"""The study as it was run, which a folder of results keeps so that it can be repeated elsewhere.

`study.zip` holds `study.json` and the user's code. As loose files that code could be found by the very methods that
it is a copy of, such as through MATLAB's `genpath`. Data files are too large to keep, and are known by fingerprints.
"""

import hashlib
import json
import os
import platform
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from cranbench.bench import provenance, store
from cranbench.bench.study.cases import file_names, fingerprints, whole_fingerprint
from cranbench.bench.study.parts import Entry, Part, Study
from cranbench.bench.study.plan import Trial
from cranbench.bench.study.recipes import Entrant
from cranbench.bench.study.spec import builtin_names, load_study, study_of
from cranbench.bench.version import VERSION
from cranbench.problems import notices
from cranbench.problems.errors import InputError, plain_name
from cranbench.problems.files import open_instances
from cranbench.problems.units import POWERS
from cranbench.problems.writing import replacing
from cranbench.solvers.common.sources import Sources
from cranbench.solvers.schemes.plugins.stored import Stored

FORMAT_VERSION = 1
FILE = "study.zip"
MERGED = "merged"
"""The folder in which merged results keep the study of each of their runs."""
_INDEX = "study.json"
_NOT_KEPT = "a Python object"
_ENTRIES = ("solvers", "schemes", "metrics")
_AS_THEY_ARE = ["name", "measure", "options", "tol", "lead", "steps", "finishing", "target", "bound", "figures"]
_AS_THEY_ARE += ["suite_version", "snr", "math_labels", "watch", "rank_by"]


def _python() -> str:
    return ".".join(platform.python_version_tuple()[:2])


def _fingerprint_of_instances(path: Path) -> str:
    return whole_fingerprint(fingerprints(open_instances(path)))


def _fingerprint_of_bytes(path: Path) -> str:
    """Of any file, or of a folder of solutions."""
    files = [each for each in path.rglob("*") if each.suffix.lower() in (".npz", ".mat")] if path.is_dir() else [path]
    digests = {}
    for file in files:
        with file.open("rb") as stream:
            digests[file.relative_to(path).as_posix()] = hashlib.file_digest(stream, "sha256").hexdigest()
    return provenance.short_hash(digests)


def _placed(folder: str, files: dict[str, str], out: Path) -> dict[str, Any]:
    """Where some files lie, in full and as seen from `out`, and the fingerprint of each."""
    seen = folder
    with suppress(ValueError):
        seen = Path(os.path.relpath(folder, out.resolve())).as_posix()
    return {"folder": folder, "relative": seen, "files": files}


def _data(paths: list[Path], known: Mapping[str, str], out: Path) -> dict[str, Any]:
    names = file_names(paths)
    files = {name: known[str(path)] for name, path in zip(names, paths, strict=True)}
    return _placed(paths[0].as_posix().removesuffix(names[0]), files, out)


def _code_table(sources: Sources, entrant: Entrant, out: Path) -> dict[str, Any]:
    files = {}
    read = [name for data in entrant.data if data.code == sources.digest for name in data.digests]
    for name in [each for each in read if not Path(each).is_absolute()]:
        with suppress(OSError):
            files[name] = _fingerprint_of_bytes(Path(sources.path(name)))
    data = _placed(Path(sources.folder).as_posix() + "/", files, out)
    return {"folder": sources.folder, "main": sources.main, "digest": sources.digest, "data": data}


def _as_typed(name: str, value: Any) -> Any:
    return f"{value!r} W" if name in POWERS else value


def _as_json(value: Any) -> Any:
    """For an option that was given from Python."""
    return value.item() if isinstance(value, np.generic) else {_NOT_KEPT: type(value).__name__}


def _entry_table(entry: Entry, known: Mapping[str, str], out: Path, archive: dict[str, bytes]) -> dict[str, Any]:
    """A function goes into the `archive`."""
    table: dict[str, Any] = {"name": entry.name, "label": entry.label, "options": entry.options}
    if entry.function:
        table["function"] = entry.function.digest
        archive[f"code/{entry.function.digest}.pickle"] = entry.function.pickled
    if entry.name in known:
        table["answers"] = _data([Path(entry.name)], known, out)
    return table


def _part_table(part: Part, known: Mapping[str, str], out: Path, archive: dict[str, bytes]) -> dict[str, Any]:
    """In the keys of a study file."""
    table = {key: getattr(part, key) for key in _AS_THEY_ARE if getattr(part, key) is not None}
    settings = {name: _as_typed(name, value) for name, value in part.settings.items()}
    if part.preset:
        table["scenario"] = {"preset": part.preset} | settings
    elif part.files:
        table["files"] = _data(part.files, known, out)
        table["powers"] = settings
    else:
        table["suite"] = [member.name for member in part.suite]
    table["sweep"] = {name: [_as_typed(name, value) for value in values] for name, values in part.sweep.items()}
    if part.seeds == list(range(len(part.seeds))):
        table["trials"] = len(part.seeds)
    else:
        table["seeds"] = part.seeds
    table["limits"] = {"time": part.time_limit, "memory": part.memory_limit and f"{part.memory_limit!r} B"}
    for key in _ENTRIES:
        if entries := [_entry_table(each, known, out, archive) for each in getattr(part, key) if each]:
            table[key] = entries
    return table


def write(out: Path, study: Study, trials: list[Trial]) -> None:
    """Keep `study` in the folder `out`, with the very code that its `trials` run."""
    known = {case.file: case.labels["fingerprint"] for case in {trial.case for trial in trials} if case.file}
    archive: dict[str, bytes] = {}
    code = {}
    for entrant in dict.fromkeys(trial.entrant for trial in trials):
        if isinstance(stored := entrant.recipe.scheme, Stored):
            known[stored.path] = _fingerprint_of_bytes(Path(stored.path))
        for name, sources in entrant.recipe.files.items():
            if name not in code:
                code[name] = _code_table(sources, entrant, out)
            archive |= {f"code/{sources.digest}/{file}": text for file, text in sources.files.items()}
    parts = [_part_table(part, known, out, archive) for part in study.parts]
    index = {"format_version": FORMAT_VERSION, "cranbench": VERSION, "python": _python()}
    index |= {"name": study.name, "about": study.about, "parts": parts, "code": code}
    archive[_INDEX] = json.dumps(index, indent=1, default=_as_json).encode()
    with replacing(out / FILE) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as zipped:
        for name, content in archive.items():
            zipped.writestr(name, content)


def _likely_folders(data: Mapping[str, Any], results: Path) -> Iterator[Path]:
    """Where the data were, as seen from the results and in full; then here, and in or beside the results."""
    yield results / data["relative"]
    yield Path(data["folder"])
    parts = PurePosixPath(data["folder"]).parts[1:]
    for base in (Path(), results, results.resolve().parent):
        for start in reversed(range(len(parts) + 1)):
            yield base.joinpath(*parts[start:])


def _fault(path: Path, expected: str, fingerprint: Callable[[Path], str]) -> str | None:
    if not path.exists():
        return "is missing"
    with suppress(InputError, OSError):
        if fingerprint(path) == expected:
            return None
    return "has changed"


def _found(data: Mapping[str, Any], results: Path, fingerprint: Callable[[Path], str], faults: list[str]) -> list[Path]:
    """The files, from the first folder that has them all unchanged. Or else what the best one lacks joins `faults`."""
    files = data["files"]
    fewest = [f"{data['folder']}{name} is missing" for name in files]
    best = (0, 0)
    for folder in dict.fromkeys(each.resolve() for each in _likely_folders(data, results)):
        wrong = {folder / name: _fault(folder / name, expected, fingerprint) for name, expected in files.items()}
        if not any(wrong.values()):
            return list(wrong)
        states = list(wrong.values())
        if (held := (states.count(None), states.count("has changed"))) > best:
            best = held
            fewest = [f"{path} {fault}" for path, fault in wrong.items() if fault]
    faults += fewest
    return []


def _entry(table: Mapping[str, Any], zipped: zipfile.ZipFile, results: Path, faults: list[str]) -> Entry:
    entry = Entry(table["name"], table["options"], table["label"])
    if "function" in table:
        from cranbench.bench.study.functions import Function

        pickled = zipped.read(f"code/{table['function']}.pickle")
        return replace(entry, function=Function(pickled, table["function"], None))
    if "answers" in table and (paths := _found(table["answers"], results, _fingerprint_of_bytes, faults)):
        return replace(entry, name=str(paths[0]))
    return entry


def _folder_of_code(table: Mapping[str, Any], results: Path) -> str:
    """Where its data files are. A fault is only a warning, since a method may also write to a file that it names."""
    names = list(table["data"]["files"])
    faults: list[str] = []
    if paths := _found(table["data"], results, _fingerprint_of_bytes, faults):
        return str(paths[0].parents[names[0].count("/")])
    if faults:
        notices.warn(results, f"{table['main']} may read a file that is not as it was: {'; '.join(faults)}")
    return str(table["folder"])


def _sources(table: Mapping[str, Any], zipped: zipfile.ZipFile, results: Path) -> Sources:
    start = f"code/{table['digest']}/"
    names = [name for name in zipped.namelist() if name.startswith(start) and not name.endswith("/")]
    files = {name.removeprefix(start): zipped.read(name) for name in names}
    sources = Sources(table["folder"], table["main"], files)
    if sources.digest != table["digest"]:
        raise InputError(f"the copy of {table['main']} in its {FILE} has been changed")
    return replace(sources, folder=_folder_of_code(table, results))


def _only_json(table: dict[str, Any]) -> dict[str, Any]:
    if _NOT_KEPT in table:
        raise InputError(f"an option was given as a Python object ({table[_NOT_KEPT]}), which could not be kept")
    return table


def _repeated(results: Path, zipped: zipfile.ZipFile, overrides: Mapping[str, Any] | None, only: list[str]) -> Study:
    index = json.loads(zipped.read(_INDEX), object_hook=_only_json)
    if index["format_version"] > FORMAT_VERSION:
        raise InputError(f"its {FILE} is newer than version {FORMAT_VERSION}, which this cranbench reads")
    wanted = set(map(plain_name, only))
    tables = [each for each in index["parts"] if plain_name(each["name"]) in wanted] or index["parts"]
    faults: list[str] = []
    for table in tables:
        if "files" in table:
            table["files"] = _found(table["files"], results, _fingerprint_of_instances, faults)
        for key in table.keys() & _ENTRIES:
            table[key] = [_entry(each, zipped, results, faults) for each in table[key]]
    if faults:
        advice = "Put the files that it ran on in the current folder, or beside the results"
        raise InputError(f"{'; '.join(dict.fromkeys(faults))}. {advice}")
    study = study_of({"about": index["about"], "part": tables}, index["name"], Path(), overrides, only)
    code = {name: _sources(table, zipped, results) for name, table in index["code"].items()}
    functions = [each.name for part in study.parts for each in part.schemes + part.metrics if each and each.function]
    if functions and index["python"] != _python():
        raise InputError(f"the function {functions[0]} was kept by Python {index['python']}, and needs that version")
    if names := dict.fromkeys([*(each.main for each in code.values()), *functions]):
        notices.status(results, f"this runs the code that is kept in its {FILE}: {', '.join(names)}")
    if index["cranbench"] != VERSION:
        notices.warn(results, f"it ran on cranbench {index['cranbench']}, and this is {VERSION}")
    return replace(study, parts=[replace(part, code=code) for part in study.parts])


def is_results(study: str) -> bool:
    """Whether `study` names a folder of results. A study file in it comes first, and so does a built-in name."""
    if plain_name(study) in map(plain_name, builtin_names()) or Path(study, "study.toml").is_file():
        return False
    return Path(study, FILE).is_file() or Path(study, store.FILE).is_file()


def open_study(study: str, overrides: Mapping[str, Any] | None = None, only: Iterable[str] = ()) -> Study:
    """As `load_study`, which also takes a folder of results."""
    if not is_results(study):
        return load_study(study, overrides, only)
    results = Path(study)
    if not (results / FILE).is_file():
        if runs := [str(path.parent) for path in sorted((results / MERGED).rglob(FILE))]:
            raise InputError(f"{study} was merged from several runs. Repeat each of them: {', '.join(runs)}")
        raise InputError(f"{study} has no {FILE}, which earlier releases did not keep. Run its study file instead")
    try:
        with zipfile.ZipFile(results / FILE) as zipped:
            return _repeated(results, zipped, overrides, list(only))
    except InputError as error:
        raise InputError(f"{study}: {error}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{results / FILE} is damaged: {type(error).__name__}: {error}") from None


def copy(results: Path, target: Path) -> None:
    """The kept studies of `results`, into the folder `target`."""
    for path in [*results.glob(FILE), *(results / MERGED).rglob(FILE)]:
        with replacing(target / path.relative_to(results)) as scratch:
            scratch.write_bytes(path.read_bytes())
