"""From a bare array of channels and the flags of `import` to an instance, a set or a folder."""

import json
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from cranbench.bench.study.spec import FORMAT_VERSION, IMPORTED
from cranbench.problems import channels, criteria, files, formats, gains, goal, notices
from cranbench.problems.arrays import Array, BadValue
from cranbench.problems.errors import InputError, match_name
from cranbench.problems.estimates import estimated
from cranbench.problems.files import draw_names, write_set
from cranbench.problems.instance import Instance
from cranbench.problems.parsing import convert
from cranbench.problems.sets import InstanceSet
from cranbench.problems.units import parse_power, parse_rates
from cranbench.problems.writing import refuse_overwriting, replacing_folder, write_text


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
        clusters = args.serving.split(",")
        if len(clusters) != count:
            raise InputError(f"--serving has {len(clusters)} entries for {count} groups")
        allowed[1:] = [np.isin(np.arange(rrhs), _indices("--serving", each, rrhs, "+")) for each in clusters]
    minima = parse_rates("--min-rates", args.min_rates or "0")
    if len(minima) not in (1, count, count + 1):
        counts = f"{len(minima)} entries for {count} groups"
        raise InputError(f"--min-rates has {counts}; give one, one for each group, or the broadcast's before those")
    if len(minima) == count + 1 and minima[0] and not args.broadcast_weight:
        raise InputError("--min-rates gives the broadcast a minimum, but there is none without --broadcast-weight")
    return {
        "groups": groups,
        "weights": [args.broadcast_weight or 0, *weights],
        "allowed": allowed,
        "min_rates": [0, *minima] if 1 < len(minima) == count else minima,
        "criterion": args.criterion,
        **{key: goal.setting(key, getattr(args, key)) for key in criteria.KEYS if getattr(args, key) is not None},
    }


def _network(args: Namespace, H: Array, antennas: int) -> Instance:
    """Of one draw's (K, T_I, NM) channels, which the array has in RRHs of so many `antennas`."""
    users, ears, width = H.shape
    if args.rrh_antennas is not None and args.rrh_antennas != antennas:
        if width > antennas or args.rrh_antennas < 1 or antennas % args.rrh_antennas:
            rrhs = width // antennas
            raise InputError(f"--rrh-antennas {args.rrh_antennas} does not fit {rrhs} RRH(s) of {antennas} antennas")
        antennas = args.rrh_antennas
    noise = [parse_power("--noise", each) for each in args.noise.split(",")]
    if len(noise) not in (1, users):
        raise InputError(f"--noise has {len(noise)} entries for {users} users")
    most = min(ears, width)
    if args.streams is None and most > 1:
        notices.note(args.file, f"each group gets {most} streams, as many as the antennas allow; --streams sets fewer")
    if args.streams is not None and not 1 <= args.streams <= most:
        sizes = f"users of {ears} and a transmitter of {width} antenna(s)"
        raise InputError(f"--streams must be from 1 to {most} for {sizes}, not {args.streams}")
    return Instance(
        H=H,
        rrh_antennas=antennas,
        p_rrh=[parse_power("--p-rrh", each) for each in args.p_rrh.split(",")],
        noise_access=noise,
        streams_access=args.streams,
        fronthaul_capacity=_numbers("--fronthaul-capacity", args.fronthaul_capacity or "inf", float),
        **_services(args, users, width // antennas),
    )


def _ears(args: Namespace, piece: Array) -> Array:
    """(K, T_I) the row of each user's antennas, when all are stacked; −1 where a user has fewer than the others."""
    stacked, ears = piece.shape[1:3]
    sizes = np.full(stacked, ears)
    if args.user_antennas is not None:
        sizes = _numbers("--user-antennas", args.user_antennas)
        if ears > 1 and sizes.tolist() != [ears]:
            raise InputError(f"--user-antennas splits the axis `user`, but the axis `rx` gives each {ears} already")
        if len(sizes) == 1 and sizes[0] > 0:
            sizes = sizes.repeat(stacked * ears // sizes[0])
        if sizes.min(initial=1) < 1 or sizes.sum() != stacked * ears:
            raise InputError(f"--user-antennas {args.user_antennas} does not fit an axis `user` of length {stacked}")
    own = np.arange(sizes.max())
    return np.where(own < sizes[:, None], (sizes.cumsum() - sizes)[:, None] + own, -1)


def _amplitudes(args: Namespace, name: str, piece: Array, before: int | None) -> tuple[Array, Array]:
    """(draws, K, T_I, NM), and the users' numbers in the array. `before` counts earlier draws, if there are several."""
    draws, _, _, rrhs, antennas = piece.shape
    ears = _ears(args, piece)
    users = np.arange(len(ears)) if args.users is None else _indices("--users", args.users, len(ears))
    ears, chosen = ears[users], piece.reshape(draws, -1, rrhs, antennas)
    if args.users is not None or ears.min() < 0:
        chosen = chosen[:, np.where(ears < 0, ears[:, :1], ears)]
    try:
        H = gains.amplitudes(name, chosen.reshape(draws, *ears.shape, rrhs, antennas), args.gains or "amplitude")
    except BadValue as bad:
        draw, user, ear, rrh, antenna = (index + 1 for index in bad.index)
        place = [] if before is None else [f"draw {before + draw}"]
        place += [f"user {users[user - 1] + 1}"]
        place += [f"receive antenna {ear}"] if ears.shape[1] > 1 else []
        place += [f"RRH {rrh}"] if rrhs > 1 else []
        place += [f"antenna {antenna}"]
        raise InputError(f"'{name}' holds {bad.flaw} at {', '.join(place)}, counting from 1") from None
    # A silent antenna changes no rate.
    H[:, ears < 0] = 0
    if match_name(args.receive, ("hHw", "Hw"), "--receive") == "hHw":
        np.conjugate(H, out=H)
    return H.reshape(draws, *ears.shape, -1), users + 1


def _question_gains(args: Namespace, values: Array) -> None:
    advice = "Say what it holds with --gains amplitude, power, dB or loss-dB"
    if args.gains is None and (why := gains.surely_decibels(args.var, values)):
        raise InputError(f"'{args.var}' looks like power gains in dB, not amplitudes: {why}. {advice}")
    if why := gains.doubt(values, args.gains):
        notices.warn(args.file, f"'{args.var}' is read as {args.gains or 'amplitudes'}, but {why}. {advice}")
    if args.gains not in (None, "amplitude") and values[0, 0].size > 1:
        notices.note(args.file, "power gains have no phases, so all are 0, which matters where antennas work together")


def _true_channels(args: Namespace, source: channels.Source) -> Iterator[Array]:
    """In the same pieces as their estimate, from another variable or another file."""
    if args.csi_error is not None:
        raise InputError("give --h-true or --csi-error, not both")
    file, _, name = args.h_true.rpartition(":")
    if Path(args.h_true).is_file() or name.startswith("\\"):
        file, name = args.h_true, ""
    path = Path(file or args.file)
    refuse_overwriting(Path(args.out), path)
    with formats.variables(path, bare=True) as top:
        if not name and len(top) != 1:
            raise InputError(f"it has {len(top)} variables, so name one: --h-true {path}:NAME")
        true = channels.source(path, top, name or next(iter(top)))
    if true.shape != source.shape:
        raise InputError(
            f"--h-true {args.h_true} has shape {true.shape}, unlike '{args.var}', which has {source.shape}"
        )
    return channels.pieces(true, args.axes.split(","))[1]


def _sets(
    args: Namespace, pieces: Iterator[Array], true: Iterator[Array] | None, draws: int, kinds: Counter[str]
) -> Iterator[InstanceSet]:
    """One for each piece. `kinds` counts the networks by their sizes."""
    cut_off, first_case = 0, ""
    for piece in pieces:
        before = kinds.total() if draws > 1 else None
        H, users = _amplitudes(args, args.var, piece, before)
        drawn, network = {"H": H}, _network(args, H[0], piece.shape[4])
        if true is not None:
            beside = next(true, ())
            if np.shape(beside) != piece.shape:
                raise InputError(f"the matrices of --h-true {args.h_true} differ in size from those of '{args.var}'")
            drawn["H_true"] = _amplitudes(args, args.h_true, np.asarray(beside), before)[0]
        part = InstanceSet.of(network, drawn)
        if args.csi_error is not None:
            part = estimated(part, float(goal.setting("csi_error", args.csi_error)))
        unreached = np.argwhere(gains.unreached(network, H))
        if len(unreached) and not cut_off:
            first_case = f"user {users[unreached[0, 1]]} has no channel"
            first_case += " to the RRHs that serve it" if args.serving else ""
            first_case += f" in draw {kinds.total() + unreached[0, 0] + 1}" if draws > 1 else ""
        cut_off += len(unreached)
        kinds[repr(part.first)] += len(H)
        yield part
    if cut_off:
        others = f", and there are {cut_off - 1:,} more such cases" if cut_off > 1 else ""
        notices.warn(args.file, f"{first_case}, so its whole group is delivered 0{others}")


def _write_folder(out: Path, parts: Iterator[InstanceSet], draws: int) -> None:
    study = {"format_version": FORMAT_VERSION, "files": ["draw-*.npz"]} | IMPORTED
    with replacing_folder(out) as folder:
        for name, instance in zip(draw_names(draws), chain.from_iterable(parts), strict=True):
            files.save_instance(folder / f"{name}.npz", instance)
        write_text(folder / "study.toml", "".join(f"{key} = {json.dumps(value)}\n" for key, value in study.items()))


def _alike(parts: Iterator[InstanceSet], kinds: Counter[str]) -> Iterator[InstanceSet]:
    for part in parts:
        if len(kinds) > 1:
            raise InputError(f"the draws of a set must have one size, not {' and '.join(kinds)}; name a folder instead")
        yield part


def write(args: Namespace, source: channels.Source, out: Path) -> Counter[str]:
    """Returns how many networks of each size it wrote."""
    args.gains = args.gains and match_name(args.gains, gains.KINDS, "--gains")
    draws, pieces = channels.pieces(source, args.axes.split(","))
    first, kinds = next(pieces), Counter[str]()
    _question_gains(args, first)
    true = None if args.h_true is None else _true_channels(args, source)
    parts = _sets(args, chain([first], pieces), true, draws, kinds)
    if out.suffix.lower() not in (".npz", ".mat"):
        _write_folder(out, parts, draws)
    elif draws == 1:
        (only,) = parts
        files.save_instance(out, only[0])
    else:
        single = source.precision is np.complex64 and args.gains in (None, "amplitude") and not args.csi_error
        write_set(out, _alike(parts, kinds), draws, np.complex64 if single else complex)
    return kinds
