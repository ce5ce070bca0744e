"""The command that turns a bare channel array into instances."""

import os
import shlex
import subprocess
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from cranbench.bench.cli.output import print_json, print_table
from cranbench.problems import channels, files, formats, gains, limits, notices
from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError, match_name
from cranbench.problems.instance import Instance
from cranbench.problems.parsing import convert
from cranbench.problems.units import parse_power
from cranbench.problems.writing import refuse_overwriting, replacing_folder, write_text

NEEDED = {
    "var": "the variable that holds the channels, or its real and imaginary parts as re,im",
    "axes": "what each axis is, in order: user, rx, tx, rrh, draw or complex; or a number to pick one index",
    "receive": "hHw if a user receives h^H w, or Hw if it receives H w",
    "groups": "each user's group, such as 1,1,2; or `each` for unicast, or `all` for one group",
    "p_rrh": "each RRH's power, with its unit, such as '30 dBm' or '10 dBW'",
    "noise": "the noise power, with its unit, such as '1 W'; one, or one per user",
    "out": "a .npz or .mat file for one instance, or a new folder for a set",
}
STUDY = """format_version = 1
about = "Imported channels."
files = ["draw-*.npz"]
solvers = ["alg1-accel", "newton"]
"""


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _quoted(word: object) -> str:
    return subprocess.list2cmdline([str(word)]) if os.name == "nt" else shlex.quote(str(word))


def _ask_for_more(args: Namespace, missing: list[str], rows: list[dict[str, Any]]) -> NoReturn:
    usable = channels.candidates(rows)
    if args.var is not None:
        usable = [row for row in rows if row["usable"] and row["name"] in (args.var, *args.var.lstrip("/").split(","))]
    likeliest = usable[0] if usable else {"name": "NAME", "shape": ()}
    blanks = {
        "var": _quoted(likeliest["name"]),
        "axes": ",".join(f"AXIS{size}" for size in likeliest["shape"]) or "AXES",
    }
    blanks |= {"receive": "hHw|Hw", "groups": "GROUPS", "p_rrh": "POWER", "noise": "POWER", "out": "FOLDER"}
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
            print("A cell array's own axis comes first.")
        print(f"\nComplete this command:\n\n  {command}\n")
        print("\n".join(f"  {_flag(key):10} {NEEDED[key]}" for key in missing))
    raise InputError(f"import also needs {', '.join(map(_flag, missing))}")


def _numbers(flag: str, text: str, kind: type = int, separator: str = ",") -> Array:
    return np.array([convert(flag, each, kind) for each in text.split(separator)])


def _indices(flag: str, text: str, count: int, separator: str = ",") -> Array:
    indices = _numbers(flag, text, separator=separator)
    if indices.min() < 1 or indices.max() > count:
        raise InputError(f"{flag} counts from 1 to {count}, but has '{text}'")
    return indices - 1


def _services(args: Namespace, users: int, rrhs: int) -> dict[str, Any]:
    """Groups, weights and allowed links. There is a broadcast only if it is given a weight."""
    named = {"each": np.arange(users) + 1, "all": np.ones(users)}
    groups = named.get(args.groups.lower())
    groups = _numbers("--groups", args.groups) if groups is None else groups
    if len(groups) != users:
        raise InputError(f"--groups has {len(groups)} entries, but --axes makes the array hold {users} users")
    count = len(np.unique(groups))
    weights = np.ones(count) if args.weights is None else _numbers("--weights", args.weights, float)
    if len(weights) != count:
        raise InputError(f"--weights has {len(weights)} entries for {count} groups")
    allowed = np.ones((count + 1, rrhs), bool)
    allowed[0] = bool(args.broadcast_weight)
    if args.serving is not None:
        if len(clusters := args.serving.split(",")) != count:
            raise InputError(f"--serving has {len(clusters)} entries for {count} groups")
        allowed[1:] = [np.isin(np.arange(rrhs), _indices("--serving", each, rrhs, "+")) for each in clusters]
    return {"groups": groups, "weights": [args.broadcast_weight or 0, *weights], "allowed": allowed}


def _instance(args: Namespace, draw: Array) -> Instance:
    if args.users is not None:
        draw = draw[_indices("--users", args.users, len(draw))]
    users, ears, rrhs, antennas = draw.shape
    if args.rrh_antennas is not None and args.rrh_antennas != antennas:
        if rrhs > 1 or args.rrh_antennas < 1 or antennas % args.rrh_antennas:
            raise InputError(f"--rrh-antennas {args.rrh_antennas} does not fit {rrhs} RRH(s) of {antennas} antennas")
        rrhs, antennas = antennas // args.rrh_antennas, args.rrh_antennas
    H = gains.amplitudes(args.var, draw, args.gains or "amplitude").reshape(users, ears, -1)
    if len(noise := [parse_power("--noise", each) for each in args.noise.split(",")]) not in (1, users):
        raise InputError(f"--noise has {len(noise)} entries for {users} users")
    return Instance(
        H=H.conj() if match_name(args.receive, ("hHw", "Hw"), "--receive") == "hHw" else H,
        rrh_antennas=antennas,
        p_rrh=[parse_power("--p-rrh", each) for each in args.p_rrh.split(",")],
        noise_access=noise,
        fronthaul_capacity=_numbers("--fronthaul-capacity", args.fronthaul_capacity or "inf", float),
        **_services(args, users, rrhs),
    )


def _read(args: Namespace) -> list[Array]:
    """Each draw's channels. Sets `args.var` where the file leaves no choice."""
    missing = [key for key in NEEDED if getattr(args, key) is None]
    with formats.variables(args.file, bare=True) as top:
        rows = channels.contents(top) if missing else []
        found = channels.candidates(rows)
        arrays = [row for row in found if row["size"] > 1] or found
        # Which of two variables is the real part is the user's to say.
        if missing == ["var"] and len(arrays) == 1 and arrays[0] in rows:
            args.var, missing = arrays[0]["name"], []
            if len(rows) > 1:
                notices.note(args.file, f"reading '{args.var}', its only array")
        if not missing:
            array = channels.read_array(top, args.var)
            if not np.iscomplexobj(array) and (other := channels.partner(args.var, top)):
                notices.warn(
                    args.file, f"'{other}' is not read; if it is the imaginary part, use --var {args.var},{other}"
                )
    if missing:
        _ask_for_more(args, missing, rows)
    return channels.draws(array, args.axes.split(","))


def _question_gains(args: Namespace, draws: list[Array]) -> None:
    values = np.concatenate([draw.ravel() for draw in draws])
    advice = "Say what it holds with --gains amplitude, power, dB or loss-dB"
    if args.gains is None and (why := gains.surely_decibels(args.var, values)):
        raise InputError(f"'{args.var}' looks like power gains in dB, not amplitudes: {why}. {advice}")
    if why := gains.doubt(values, args.gains):
        notices.warn(args.file, f"'{args.var}' is read as {args.gains or 'amplitudes'}, but {why}. {advice}")
    if args.gains not in (None, "amplitude") and draws[0][0].size > 1:
        notices.note(args.file, "power gains have no phases, so all are 0, which matters where antennas work together")


def run(args: Namespace) -> int:
    args.gains = args.gains and match_name(args.gains, gains.KINDS, "--gains")
    draws = _read(args)
    limits.check_trials(len(draws))
    _question_gains(args, draws)
    instances, out = [_instance(args, draw) for draw in draws], Path(args.out)
    if out.suffix.lower() in (".npz", ".mat"):
        if len(instances) > 1:
            raise InputError(f"there are {len(instances)} draws: name a folder, or pick one with a number in --axes")
        refuse_overwriting(out, args.file)
        files.save_instance(out, instances[0])
        following = "compare"
    else:
        with replacing_folder(out) as folder:
            for number, instance in enumerate(instances, 1):
                files.save_instance(folder / f"draw-{number:0{max(len(str(len(instances))), 3)}}.npz", instance)
            write_text(folder / "study.toml", STUDY)
        following = "run"
    if args.json:
        print_json({"out": str(out), "instances": len(instances), "instance": repr(instances[0])})
    else:
        for kind, count in Counter(map(repr, instances)).items():
            print(f"wrote {count} x {kind} to {out}")
        print(f"next: cranbench {following} {_quoted(out)}")
    return 0
