"""Read and check a study."""

import glob
import json
import os
import re
from collections.abc import Iterable, Mapping
from itertools import permutations
from pathlib import Path
from typing import Any

from cranbench.bench.runner.supervisor import UNTIMED_LIMIT, supervise, users_code
from cranbench.bench.study import sweeps
from cranbench.bench.study.parts import FIGURES, SOLVERS_OF_A_SET, Entry, Part, Study
from cranbench.bench.study.text import read_toml
from cranbench.bench.suite.catalogue import Member, members, oldest_version
from cranbench.problems import goal, limits, scenarios
from cranbench.problems.errors import InputError, match_name, plain_name
from cranbench.problems.files import draw_names, save_instance
from cranbench.problems.instance import Instance
from cranbench.problems.parsing import convert
from cranbench.problems.units import POWERS, parse_power
from cranbench.problems.writing import replacing_folder, write_text
from cranbench.solvers.backends import registry
from cranbench.solvers.common import options
from cranbench.solvers.common.watch import Watch
from cranbench.solvers.schemes import registry as schemes

FORMAT_VERSION = 1
BUILTIN = Path(__file__).parent / "builtin"
MEASURES = ("solve", "subproblem", "feasibility", "energy")
IMPORTED = {"about": "Imported channels.", "solvers": SOLVERS_OF_A_SET}
"""The study of a set or a folder of imported channels, but for its files."""
_SOURCES = ("scenario", "files", "suite")
OVER_FILES = (*POWERS, *goal.SETTINGS)
"""The settings that can replace a file's own."""
_TABLES = ("scenario", "sweep", "options", "limits", "powers")
_PART_KEYS = (
    *_TABLES,
    "files",
    "suite",
    "suite_version",
    "default",
    "lead",
    "name",
    "measure",
    "trials",
    "seeds",
    "solvers",
    "schemes",
    "tol",
    "steps",
    "figures",
    "finishing",
    "target",
    "bound",
    "watch",
    "snr",
    "math_labels",
    "metrics",
    "rank_by",
)


def write_folder(out: Path, instances: Iterable[Instance], draws: int) -> None:
    """A file for each of so many `draws`, and the study of them."""
    study = {"format_version": FORMAT_VERSION, "files": ["draw-*.npz"]} | IMPORTED
    with replacing_folder(out) as folder:
        for name, instance in zip(draw_names(draws), instances, strict=True):
            save_instance(folder / f"{name}.npz", instance)
        write_text(folder / "study.toml", "".join(f"{key} = {json.dumps(value)}\n" for key, value in study.items()))


def builtin_names() -> list[str]:
    return sorted(path.stem for path in BUILTIN.glob("*.toml"))


def locate(study: str | Path) -> Path:
    """A study file or a set, the study in an imported folder, or the built-in one of that name."""
    path = Path(study)
    if (path / "study.toml").is_file():
        return path / "study.toml"
    if path.is_file() or path.suffix or len(path.parts) > 1:
        return path
    return BUILTIN / f"{match_name(study, builtin_names(), 'study')}.toml"


def short_name(study: str | Path) -> str:
    """What a study's results are called by default."""
    return Path(study).resolve().name if (Path(study) / "study.toml").is_file() else locate(study).stem


def _keys(table: Any, known: Iterable[str], what: str) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"expected a table of {what}s, not {table!r}")
    named: dict[str, Any] = {}
    for key, value in table.items():
        name = match_name(key, known, what)
        if name in named:
            raise InputError(f"the {what} '{name}' is given twice")
        named[name] = value
    return named


def _listed(key: str, value: Any) -> list[Any]:
    if value == []:
        raise InputError(f"'{key}' is an empty list")
    return list(value) if isinstance(value, list | tuple) else [value]


def _number(key: str, value: Any, kind: type, least: float = 0, strict: bool = True) -> Any:
    number = convert(key, value, kind)
    if number < least or (strict and number == least):
        raise InputError(f"'{key}' must be {'above' if strict else 'at least'} {least}, not {value}")
    return number


def _quantity(key: str, value: Any, units: dict[str, float], example: str) -> float:
    found = re.fullmatch(r"\s*([\d.e+-]+|inf)\s*([a-z]*)\s*", str(value).lower())
    if not found or found[2] not in units:
        raise InputError(f"the {key} limit must be written like {example}, not '{value}'")
    return _number(key, found[1], float) * units[found[2]]


def _limits(table: Mapping[str, Any]) -> tuple[float, float | None]:
    seconds = _quantity("time", table.get("time", 600), {"": 1, "s": 1, "min": 60, "h": 3600}, '60 or "5 min"')
    return seconds, memory_limit(table.get("memory"))


def memory_limit(value: Any) -> float | None:
    sizes = {"b": 1, "mb": 1e6, "gb": 1e9, "mib": 2**20, "gib": 2**30}
    return None if value is None else _quantity("memory", value, sizes, '"4 GB"')


def setting(name: str, value: Any) -> Any:
    """A scenario setting as typed by a person: a power needs its unit."""
    return parse_power(name, value) if name in POWERS else scenarios.setting(name, value)


def _entry(value: Any, folder: Path, scheme: bool = False) -> Entry:
    if isinstance(value, Entry):
        return value
    table = dict(value) if isinstance(value, Mapping) else {"name": value}
    own = {key.lower(): table.pop(key) for key in list(table) if key.lower() in ("name", "label", "options")}
    given = own.get("name")
    label = str(own["label"]) if "label" in own else None
    usable = isinstance(given, str | os.PathLike) or (scheme and callable(given))
    if not usable or not isinstance(own.get("options", {}), Mapping):
        what, example = ("scheme", '"search", effort = 2') if scheme else ("solver", '"alg1", step = 1')
        raise InputError(f"a {what} is a name, or a table such as {{name = {example}}}, not {value!r}")
    settings = dict(own.get("options", {})) | table
    if callable(given):
        from cranbench.bench.study.functions import pack

        return Entry(schemes.scheme(given).name, settings, label, pack(given))
    if isinstance(given, str):
        name, inline = options.split_spec(given)
    else:
        name, inline = str(folder.absolute() / str(given)), {}
    is_path = schemes.is_path(name, folder) if scheme else registry.is_file(name)
    if is_path:
        name = str((folder / Path(name).expanduser()).resolve())
    return Entry(name, inline | settings, label)


def _entries(table: Mapping[str, Any], key: str, folder: Path) -> list[Entry | None]:
    """The `solvers` or the `schemes`. None stands for the default."""
    if key not in table:
        return [None]
    return [_entry(each, folder, scheme=key == "schemes") for each in _listed(key, table[key])]


def _metric(value: Any, folder: Path) -> Entry:
    if isinstance(value, Entry):
        return value
    if callable(value):
        from cranbench.bench.study.functions import pack

        return Entry(getattr(value, "__name__", type(value).__name__), function=pack(value))
    if not (isinstance(value, str | os.PathLike) and str(value).lower().endswith(".py")):
        raise InputError(f"a metric is a .py file, or from Python a function, not {value!r}")
    return Entry(str((folder / Path(value).expanduser()).resolve()))


def _metrics(table: Mapping[str, Any], folder: Path) -> list[Entry]:
    given = table.get("metrics", [])
    entries = [_metric(each, folder) for each in (given if isinstance(given, list | tuple) else [given])]
    return [entry for number, entry in enumerate(entries) if entry not in entries[:number]]


def _named(name: Any, known: Iterable[str], what: str, metrics: list[Entry]) -> str:
    """One of the `known` names, or perhaps a metric's, which only its trials will tell."""
    if metrics and plain_name(name) not in map(plain_name, known):
        return str(name)
    return match_name(name, known, what)


def _rank_by(value: Any, metrics: list[Entry]) -> str:
    direction, _, name = str(value).strip().partition(" ")
    if direction.lower() not in ("highest", "lowest") or not name:
        raise InputError(f'\'rank_by\' must say which end is best: "highest {value}" or "lowest {value}"')
    return f"{direction.lower()} {_named(name.strip(), ['power'], 'column to rank by', metrics)}"


def _files(patterns: list[Any], folder: Path) -> list[Path]:
    found: list[Path] = []
    for pattern in patterns:
        path = folder / Path(str(pattern)).expanduser()
        if path.is_dir():
            visible = [each for each in path.iterdir() if not each.name.startswith(".")]
            matches = [each for each in visible if each.suffix.lower() in (".npz", ".mat")]
            # The suite is copied out with a solution beside each instance.
            solutions = {each.with_suffix(f".best{each.suffix}") for each in matches}
            matches = [each for each in matches if each not in solutions]
        else:
            matches = [path] if path.exists() else [folder / each for each in glob.glob(str(pattern), root_dir=folder)]
        if not matches:
            raise InputError(f"no instance file matches '{pattern}' in {folder.resolve()}")
        found += sorted(each.resolve() for each in matches)
    return list(dict.fromkeys(found))


def _suite(table: Mapping[str, Any]) -> tuple[list[Member], int | None]:
    """A study that names no version must not gain instances when the suite does."""
    if "suite" not in table:
        return [], None
    names = _listed("suite", table["suite"])
    version = convert("suite_version", table.get("suite_version", oldest_version(names)), int)
    return members(names, version), version


def _seeds(table: Mapping[str, Any]) -> list[int]:
    given = table.get("seeds", table.get("trials", 1))
    if isinstance(given, list):
        return list(dict.fromkeys(_number("seeds", seed, int, strict=False) for seed in _listed("seeds", given)))
    count = _number("trials", given, int)
    limits.check_trials(count)
    return list(range(count))


def _normal(table: Any, extra: Iterable[str] = ()) -> dict[str, Any]:
    """A study's or a part's table, with the names in it and in its subtables in their usual spelling."""
    named = _keys(table, [*_PART_KEYS, *extra], "key")
    if isinstance(named.get("scenario"), str):
        named["scenario"] = {"preset": named["scenario"]}
    known = {"scenario": ["preset", *scenarios.SETTINGS], "powers": OVER_FILES}
    for key, names in (known | {"limits": ["time", "memory"]}).items():
        if key in named:
            named[key] = _keys(named[key], names, f"[{key}] key")
    if "sweep" in named:
        # Any name may be an option's, which is known only once the methods are loaded.
        typed = named["sweep"] if isinstance(named["sweep"], Mapping) else {}
        named["sweep"] = _keys(named["sweep"], [plain_name(key).replace("-", "_") for key in typed], "[sweep] key")
    if not isinstance(named.get("options", {}), Mapping):
        raise InputError("'options' must be a table")
    for pair in (_SOURCES, ("trials", "seeds")):
        given = [key for key in pair if key in named]
        if len(given) > 1:
            raise InputError("give '{}' or '{}', not both".format(*given))
    return named


def _merged(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """`over` on top of `base`. Subtables merge key by key, and a fixed value ends a sweep of it."""
    merged = {**base, **over, **{key: {**base[key], **over[key]} for key in _TABLES if key in base and key in over}}
    for one, other in [*permutations(("trials", "seeds")), *permutations(_SOURCES, 2)]:
        if one in over:
            merged.pop(other, None)
    given = [*over.get("scenario", {}), *over.get("powers", {}), *over.get("options", {}), *over.keys() & {"tol"}]
    fixed = set(map(plain_name, given)) - set(map(plain_name, over.get("sweep", {})))
    merged["sweep"] = {key: values for key, values in merged.get("sweep", {}).items() if plain_name(key) not in fixed}
    return merged


def _tol(value: Any) -> float:
    tol = _number("tol", value, float)
    if not tol < 1:
        raise InputError(f"'tol' must be below 1, not {tol}")
    return tol


def _swept(key: str, values: Any) -> list[Any]:
    """Each value once. That of an option stays as it was typed, since only its method knows its type."""
    listed = _listed(key, values)
    if key in scenarios.SETTINGS:
        return list(dict.fromkeys(setting(key, value) for value in listed))
    if key == "tol":
        return list(dict.fromkeys(map(_tol, listed)))
    return list({sweeps.shown(value): value for value in listed}.values())


def _part(table: Mapping[str, Any], folder: Path) -> Part:
    measure = match_name(table.get("measure", "solve"), MEASURES, "measure")
    if not any(key in table for key in _SOURCES):
        raise InputError("a study needs a [scenario] table, a list of 'files', or a part of the 'suite'")
    fixed = {**table.get("scenario", {}), **table.get("powers", {})}
    preset = match_name(fixed.pop("preset", "paper"), scenarios.NAMES, "preset") if "scenario" in table else None
    sweep = {key: _swept(key, values) for key, values in table.get("sweep", {}).items()}
    varied = sweep.keys() & set(scenarios.SETTINGS)
    if "suite" in table and (fixed or varied):
        raise InputError("the suite's instances are frozen; to change one, copy it out with `cranbench suite --out`")
    if preset is None and (others := varied - set(OVER_FILES)):
        raise InputError(f"of a file only the powers, {', '.join(goal.SETTINGS)} can be swept, not '{others.pop()}'")
    if measure != "solve" and "schemes" in table:
        raise InputError(f"'schemes' apply to whole solves, not to the measure '{measure}'")
    if measure == "energy" and "solvers" in table:
        raise InputError("the measure 'energy' takes no 'solvers'")
    time_limit, memory = _limits(table.get("limits", {}))
    figures = table.get("figures")
    metrics = _metrics(table, folder) if measure == "solve" else []
    figures = figures and [_named(each, FIGURES, "figure", metrics) for each in _listed("figures", figures)]
    watch = table.get("watch", figures is None or "error" in figures)
    suite, suite_version = _suite(table)
    return Part(
        name=str(table.get("name", measure)),
        measure=measure,
        preset=preset,
        files=_files(_listed("files", table["files"]), folder) if "files" in table else [],
        suite=suite,
        suite_version=suite_version,
        settings={key: setting(key, value) for key, value in fixed.items() if key not in sweep},
        sweep=sweep,
        seeds=_seeds(table),
        solvers=_entries(table, "solvers", folder),
        schemes=_entries(table, "schemes", folder),
        options=dict(table.get("options", {})),
        tol=_tol(table.get("tol", 1e-4)),
        lead=_number("lead", table.get("lead", 0), int, strict=False),
        steps=_number("steps", table.get("steps", 1), int),
        finishing=_number("finishing", table.get("finishing", 0), int, strict=False),
        target=_number("target", table.get("target", 0), float, strict=False),
        bound=convert("bound", table.get("bound", False), bool) and measure == "solve",
        watch=convert("watch", watch, bool) and measure == "subproblem",
        time_limit=time_limit,
        memory_limit=memory,
        snr=convert("snr", table.get("snr", False), bool),
        math_labels=convert("math_labels", table.get("math_labels", False), bool),
        folder=str(folder),
        figures=figures,
        metrics=metrics,
        rank_by=_rank_by(table["rank_by"], metrics) if "rank_by" in table and measure == "solve" else None,
    )


def _for_feasibility(_: Watch, entries: list[Entry]) -> list[Entry]:
    return [each for each in entries if registry.backend_class(each.name).feasibility]


def _overridden(table: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Apply a command line's overrides to one part, leaving out those that its measure cannot use."""
    own = dict(overrides)
    measure = match_name(table.get("measure", "solve"), MEASURES, "measure")
    if measure != "solve":
        own.pop("schemes", None)
    if measure == "energy":
        own.pop("solvers", None)
        own.pop("options", None)
        own["sweep"] = {key: values for key, values in own.get("sweep", {}).items() if key in scenarios.SETTINGS}
    if "scenario" not in table and "scenario" in own and any(key in table for key in _SOURCES):
        own["powers"] = _keys(own.pop("scenario"), OVER_FILES, "setting of a file")
    # Paths on a command line are relative to the current folder, not to the study file.
    if "schemes" in own:
        own["schemes"] = [_entry(each, Path(), True) for each in _listed("schemes", own["schemes"])]
    if "metrics" in own:
        own["metrics"] = _metrics(own, Path())
    if "solvers" in own:
        entries = [_entry(each, Path()) for each in _listed("solvers", own["solvers"])]
        if measure == "feasibility":
            theirs = users_code(each.name for each in entries)
            entries = supervise(_for_feasibility, [entries], Watch(UNTIMED_LIMIT), theirs)
        own["solvers"] = entries or table.get("solvers", "alg2")
    return _merged(table, own)


def study_of(
    table: Mapping[str, Any], name: str, folder: Path, overrides: Mapping[str, Any] | None, only: Iterable[str]
) -> Study:
    """From what a study file in `folder` holds. `overrides` has the same keys, and `only` picks parts by name."""
    changes = _normal(overrides or {})
    top = _normal(table, ["about", "part", "format_version"])
    if _number("format_version", top.pop("format_version", 1), int) > FORMAT_VERSION:
        raise InputError(f"its format is newer than version {FORMAT_VERSION}, which this cranbench reads")
    name = str(top.pop("name", name))
    about = str(top.pop("about", ""))
    tables = [_merged(top, _normal(each)) for each in _listed("part", top.pop("part", {}))]
    listed = [_part(_overridden(each, changes), folder) for each in tables]
    parts = {part.name: part for part in listed}
    if len(parts) < len(tables):
        raise InputError("two parts have the same name")
    usual = [key for key, own in zip(parts, tables, strict=True) if convert("default", own.get("default", True), bool)]
    chosen = [match_name(each, parts, "part") for each in only] or usual
    if not chosen:
        raise InputError(f"no part runs by default; choose with --part from {', '.join(parts)}")
    return Study(name, about, [parts[each] for each in chosen])


def load_study(study: str | Path, overrides: Mapping[str, Any] | None = None, only: Iterable[str] = ()) -> Study:
    """Read a study file, a built-in study, or the study of a set."""
    path = locate(study)
    if path.suffix.lower() in (".npy", ".h5", ".hdf5", ".pt", ".csv"):
        raise InputError(f"{study} is neither a study nor a set; `cranbench import {study}` makes a set of channels")
    try:
        table = IMPORTED | {"files": [path.name]} if path.suffix.lower() in (".npz", ".mat") else read_toml(path)
        return study_of(table, short_name(study), path.parent, overrides, only)
    except InputError as error:
        raise InputError(f"{study}: {error}") from None
