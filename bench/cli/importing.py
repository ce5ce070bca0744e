"""The command that turns a bare array into instances, or into the answers to them."""

import os
import re
import shlex
import subprocess
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from dataclasses import fields
from itertools import chain
from pathlib import Path
from typing import Any, NoReturn

from cranbench.bench.cli.output import print_json, print_table, working
from cranbench.bench.study.spec import write_folder
from cranbench.problems import files, formats, keys, notices
from cranbench.problems.errors import InputError, plain_name
from cranbench.problems.importing import sources
from cranbench.problems.importing.channels import Importer, of_one_size
from cranbench.problems.importing.flags import Flags
from cranbench.problems.importing.precoders import Converter
from cranbench.problems.sets import InstanceSet, described
from cranbench.problems.writing import refuse_overwriting

NEEDED = {
    "var": "the variable that holds the channels, or its real and imaginary parts as re,im",
    "axes": "what each axis is, in order: user, group, rx, tx, rrh, setup, draw or complex; or an index from 1",
    "receive": "hHw if a user receives h^H w, or Hw if it receives H w",
    "groups": "each user's group, such as 1,1,2; or `each` for unicast, or `all` for one group",
    "p_rrh": "each RRH's power, with its unit, such as '30 dBm' or '10 dBW'",
    "noise": "the noise power, with its unit, such as '1 W'; one, or one per user",
    "out": "a .npz or .mat file; or a new folder, for a file of each draw",
}
FOR_PRECODERS = {
    "var": "the variable that holds the precoders, or its real and imaginary parts as re,im",
    "axes": "what each axis is, in order: user, group, service, stream, tx, rrh, setup, draw, point or complex",
    "out": "a .npz or .mat file",
}


def _needed(args: Namespace) -> dict[str, str]:
    return NEEDED if getattr(args, "for") is None else FOR_PRECODERS


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _quoted(word: object) -> str:
    return subprocess.list2cmdline([str(word)]) if os.name == "nt" else shlex.quote(str(word))


def _ask_for_more(args: Namespace, missing: list[str], rows: list[dict[str, Any]], first: tuple[int, ...]) -> NoReturn:
    """`first` are the axes before those of a variable: that of the files in a folder."""
    families = sources.numbered(rows)
    usable = sources.candidates(rows + families)
    if args.var is not None:
        names = (args.var, *args.var.lstrip("/").split(","))
        usable = [row for row in rows + families if row["usable"] and row["name"] in names]
    likeliest = usable[0] if usable else {"name": "NAME", "shape": ()}
    blanks = {
        "var": _quoted(likeliest["name"]),
        "axes": ",".join(f"AXIS{size}" for size in (*first, *likeliest["shape"])) or "AXES",
    }
    blanks |= {"receive": "hHw|Hw", "groups": "GROUPS", "p_rrh": "POWER", "noise": "POWER", "out": "FILE.npz"}
    given = {
        key: value for key, value in vars(args).items() if value is not None and key not in ("file", "json", "handler")
    }
    words = [f"{_flag(key)}={_quoted(value)}" for key, value in given.items()]
    command = " ".join(
        ["cranbench import", _quoted(args.file), *words, *(f"{_flag(key)} {blanks[key]}" for key in missing)]
    )
    if args.json:
        print_json({"variables": rows, "missing": [_flag(key) for key in missing], "command": command})
    else:
        shown = [row | {"shape": " x ".join(map(str, row["shape"]))} for row in rows]
        print_table(shown, [("name", "variable", ""), ("type", "type", ""), ("shape", "shape", "")])
        if any(row["type"] == "cell" for row in usable):
            print("The axes of cells and struct arrays come first, the outermost before the others.")
        if first:
            print(f"The first axis is that of the {first[0]} files, in numeric order.")
        if families:
            print(f"--var {_quoted(families[0]['name'])} makes the numbered variables a first axis.")
        print(f"\nComplete this command:\n\n  {command}\n")
        print("\n".join(f"  {_flag(key):10} {_needed(args)[key]}" for key in missing))
    raise InputError(f"import also needs {', '.join(map(_flag, missing))}")


def _read(args: Namespace) -> sources.Source:
    """Sets `args.var` where the file leaves no choice. A folder is known by its first file."""
    missing = [key for key in _needed(args) if getattr(args, key) is None]
    if "groups" in missing and "group" in map(plain_name, (args.axes or "").split(",")):
        missing.remove("groups")
    paths = sources.files_in(args.file) if args.file.is_dir() else [args.file]
    with formats.variables(paths[0], bare=True) as top:
        rows = sources.contents(top) if missing else []
        found = sources.candidates(rows)
        arrays = [row for row in found if row["size"] > 1] or found
        if missing and not rows:
            raise InputError("it holds no arrays")
        # Which of two variables is the real part is the user's to say.
        if missing == ["var"] and len(arrays) == 1 and arrays[0] in rows:
            args.var, missing = arrays[0]["name"], []
            if len(rows) > 1:
                notices.note(args.file, f"reading '{args.var}', its only array")
        if not missing:
            source, other = sources.in_file(paths[0], top, args.var), sources.partner(args.var, top)
    if missing:
        _ask_for_more(args, missing, rows, (len(paths),) if args.file.is_dir() else ())
    if other and not sources.is_complex(source):
        notices.warn(args.file, f"'{other}' is not read; if it is the imaginary part, use --var {args.var},{other}")
    for path in paths:
        refuse_overwriting(Path(args.out), path)
    if not args.file.is_dir():
        return source
    if args.axes.count(",") + 1 == len(source.shape):
        args.axes = f"draw,{args.axes}"
    order = paths if len(paths) < 4 else [*paths[:2], Path("..."), paths[-1]]
    notices.note(args.file, f"its files are the axis `{args.axes.split(',')[0]}`: {', '.join(p.name for p in order)}")
    return sources.in_folder(args.file, paths, args.var)


def _another(args: Namespace, key: str) -> sources.Source:
    """The array that a flag names: as NAME, a variable beside the channels; or as FILE or FILE:NAME."""
    given = getattr(args, key)
    file, _, name = given.rpartition(":")
    if Path(given).exists() or name.startswith("\\"):
        file, name = given, ""
    path = Path(file or args.file)
    refuse_overwriting(Path(args.out), path)
    paths = sources.files_in(path) if path.is_dir() else [path]
    with formats.variables(paths[0], bare=True) as top:
        if not name and len(top) != 1:
            raise InputError(f"it has {len(top)} variables, so name one: {_flag(key)} {path}:NAME")
        name = name or next(iter(top))
        source = sources.in_file(paths[0], top, name)
    return (sources.in_folder(path, paths, name) if path.is_dir() else source)._replace(name=given)


def _is_list(text: str) -> bool:
    """Of numbers, as against the name of an array. What is wrong with its entries is said later."""
    return re.fullmatch(r"[-+.\d\s]*([eE][-+]?\d+)?|[^:]*,[^:]*", text) is not None


def _flags(args: Namespace) -> Flags:
    given = {field.name: getattr(args, field.name) for field in fields(Flags)}
    for key in ("h_true", "serving", "weights"):
        if given[key] is not None and (key == "h_true" or not _is_list(given[key])):
            given[key] = _another(args, key)
    return Flags(**given)


def _write_channels(importer: Importer, out: Path) -> Counter[str]:
    """Returns how many networks of each size it wrote."""
    kinds = Counter[str]()

    def counted(parts: Iterator[InstanceSet]) -> Iterator[InstanceSet]:
        for part in parts:
            kinds[repr(part.first)] += len(part)
            yield part

    parts = counted(importer.sets())
    if out.suffix.lower() not in (".npz", ".mat"):
        if importer.setups:
            raise InputError(f"set-ups are kept in one file: end the name {out} in .npz or .mat")
        write_folder(out, chain.from_iterable(parts), importer.draws)
    elif importer.draws == 1:
        (only,) = parts
        files.save_instance(out, only[0])
    else:
        alike = of_one_size(parts, "name a folder instead")
        first = next(alike)
        files.write_set(out, chain([first], alike), importer.draws, importer.partition, importer.precision)
        return Counter({repr(first.first): importer.draws})
    return kinds


def _channels(args: Namespace, source: sources.Source, out: Path) -> None:
    if args.scale:
        raise InputError("--scale is for precoders, which are imported with --for SET")
    with working(f"writing {out}"):
        importer = Importer(source, _flags(args))
        kinds = _write_channels(importer, out)
    if args.json:
        facts = {"out": str(out), "instances": kinds.total(), "instance": next(iter(kinds))}
        print_json(facts | {"setups": importer.setups})
        return
    for kind, count in kinds.items():
        print(f"wrote {described(kind, count, importer.partition)} to {out}")
    print(f"next: cranbench {'compare' if kinds.total() == 1 and out.is_file() else 'run'} {_quoted(out)}")


def _write_precoders(args: Namespace, source: sources.Source, out: Path) -> Converter:
    opened = files.open_instances(getattr(args, "for"))
    if isinstance(opened, files.SetFile):
        converter = Converter(source, args.axes, opened.read(opened.batches[0]), opened.draws, opened.partition)
    else:
        converter = Converter(source, args.axes, InstanceSet.of(opened), 1, None)
    answers = converter.answers(bool(args.scale))
    if converter.leading == (1,) and not isinstance(opened, files.SetFile):
        (only,) = answers
        keys.write(out, {"V": only[0]})
    else:
        keys.write_draws(out, {}, converter.leading, ({"V": V} for V in answers))
    return converter


def _precoders(args: Namespace, source: sources.Source, out: Path) -> None:
    of_channels = [field.name for field in fields(Flags) if field.name != "axes"]
    if idle := [_flag(key) for key in of_channels if getattr(args, key) is not None]:
        raise InputError(f"{idle[0]} describes channels; precoders take all that from the set that --for names")
    if not out.suffix:
        raise InputError(f"answers are one file: end the name {out} in .npz or .mat")
    keys.check_target(out)
    instances = getattr(args, "for")
    refuse_overwriting(out, instances)
    with working(f"writing {out}"):
        converter = _write_precoders(args, source, out)
    draws, points = converter.draws, len(converter.points)
    if args.json:
        print_json({"out": str(out), "draws": draws, "points": points})
        return
    swept = f" at {points} points of a sweep" if points > 1 else ""
    print(f"wrote the answers to {draws} draw(s){swept} to {out}")
    if draws > 1:
        print(f"next: cranbench run {_quoted(instances)} --schemes {_quoted(f'wmmse,{out}')}")
    else:
        print(f"next: cranbench audit {_quoted(instances)} {_quoted(out)}")


def run(args: Namespace) -> int:
    source = _read(args)
    write = _channels if getattr(args, "for") is None else _precoders
    write(args, source, Path(args.out))
    return 0
