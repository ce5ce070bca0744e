"""The instances of a part of a study: each scenario, file or set at each swept point."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np

from cranbench.bench import provenance
from cranbench.bench.store import AVERAGED, DRAWS_EACH, HARDENING
from cranbench.bench.study.parts import Part
from cranbench.problems import criteria, goal, hardening, scenarios
from cranbench.problems.classic import in_turn
from cranbench.problems.errors import InputError
from cranbench.problems.files import SetFile, load_instance, open_instances
from cranbench.problems.instance import Instance
from cranbench.problems.sets import InstanceSet
from cranbench.problems.validation import in_bits

SNRS = {"snr_db": ("p_rrh", "noise_access"), "fronthaul_snr_db": ("p_center", "noise_fronthaul")}
"""The power and the noise of each."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    """Its path is text, which any system can unpickle.

    Attributes:
        labels: its columns in the results.
        series: equal for cases that differ only in the number of RRHs and the file. The suite's instances are too
            unlike for that, so each is a series of its own.
        sources: the preset's name or the file's fingerprint, under None; or a fingerprint for each batch of a set.
        settings: the whole scenario, or the settings that replace the file's.
        point: its place in the sweep.
        record: the best known utility, of an instance of the suite.
        content: the file's instance, or some draws of the set, once they are loaded.
    """

    labels: dict[str, Any]
    rrhs: int
    series: str
    sources: dict[range | None, str]
    settings: Any
    point: int
    file: str | None
    set_file: SetFile | None
    record: float | None
    content: Instance | InstanceSet | None = None

    def loaded(self) -> "Case":
        """Of one that is no set."""
        if self.file is None:
            return self
        instance = load_instance(self.file)
        if instance.fingerprint() != self.sources[None]:
            raise InputError(f"{self.file} has changed since the study began")
        return replace(self, content=goal.changed(InstanceSet.of(instance), self.settings).first)

    def batch(self, draws: range) -> InstanceSet:
        assert self.set_file is not None
        return goal.changed(self.set_file.read(slice(draws.start, draws.stop)), self.settings)

    def holding(self, content: Instance | InstanceSet) -> "Case":
        """As a worker gets some draws of a set."""
        return replace(self, sources={}, set_file=None, content=content)

    def instance(self, seed: int) -> Any:
        """Or the draws of a batch."""
        return scenarios.draw(self.sources[None], self.settings, seed) if self.content is None else self.content


def _places(labels: dict[str, Any], groups: Any, criterion: str, draws: int | None = None) -> dict[str, Any]:
    """With what turns a trial's rates into its IUs', and the number of a set's draws, which sets their names' width."""
    places = labels | {"iu_groups": " ".join(map(str, groups))}
    if criterion != criteria.DEFAULT.name:
        places["criterion"] = criterion
    if draws:
        places["draws"] = draws
    return places


def _of_setups(set_file: SetFile | None, settings: dict[str, Any]) -> dict[str, Any]:
    """The labels of a set that has them."""
    if set_file is None or set_file.partition is None:
        return {}
    partition = set_file.partition
    first = goal.changed(InstanceSet.of(set_file.first), settings).first
    hardens = partition.draws > 1 and hardening.applies(first)
    return {DRAWS_EACH: partition.draws, AVERAGED: partition.averaged, HARDENING: hardens}


def _snrs(swept: dict[str, Any], network: Any, settings: dict[str, Any]) -> dict[str, float]:
    """Those that the sweep moves, where all senders have one power and all receivers one noise."""
    found = {}
    for name, keys in SNRS.items():
        if swept.keys() & keys:
            power, noise = (np.unique(settings.get(key, getattr(network, key))) for key in keys)
            if len(power) == len(noise) == 1 and power[0] > 0 and noise[0] > 0:
                found[name] = round(float(10 * np.log10(power[0] / noise[0])), 6)
    return found


def fingerprints(opened: Instance | SetFile) -> dict[range | None, str]:
    """Of an instance, or of each batch of a set."""
    if isinstance(opened, Instance):
        return {None: opened.fingerprint()}
    return {range(span.start, span.stop): opened.fingerprint(span) for span in opened.batches}


def whole_fingerprint(sources: dict[range | None, str]) -> str:
    return provenance.short_hash(list(sources.values()))


def _check_minima(name: str, settings: dict[str, Any], services: int) -> None:
    given = in_bits(settings.get("min_rates", 0)).size
    if given not in (1, services):
        raise InputError(f"'min_rates' has {given} entries, but {name} has {services} services, the broadcast first")


def _check_criterion(name: str, criterion: str, pose: Callable[[], object]) -> None:
    """Before any trial runs: whether an instance has all that another criterion needs."""
    try:
        if criterion != criteria.DEFAULT.name:
            pose()
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def file_names(paths: Sequence[PurePath]) -> list[str]:
    """From the deepest folder that holds them all; or in full, where they are on several drives."""
    if not paths:
        return []
    for folder in paths[0].parents:
        if all(path.is_relative_to(folder) for path in paths):
            return [path.relative_to(folder).as_posix() for path in paths]
    return [path.as_posix() for path in paths]


def _files(part: Part) -> Iterator[tuple[str, dict[str, Any], Instance]]:
    """For each file: its name, the fields of its cases that the sweep leaves alone, and its instance or first draw."""
    for member in part.suite:
        fields: dict[str, Any] = {"file": str(member.file), "set_file": None, "record": member.best_known_utility}
        yield member.name, fields | {"sources": {None: member.fingerprint}}, load_instance(member.file)
    for path, name in zip(part.files, file_names(part.files), strict=True):
        opened = open_instances(path)
        for key in (*part.settings, *part.swept_settings):
            if key not in goal.SETTINGS and getattr(opened, key) is None:
                raise InputError(f"{path} has no '{key}' to set")
        fields = {"file": str(path), "record": None, "sources": fingerprints(opened)}
        if isinstance(opened, Instance):
            yield name, fields | {"set_file": None}, opened
        else:
            yield name, fields | {"set_file": opened}, opened.first


def _labels(part: Part, name: str, rrhs: int, swept: dict[str, Any]) -> dict[str, Any]:
    return {"part": part.name, "measure": part.measure, "instance": name, "rrhs": rrhs} | swept


def _series(swept: dict[str, Any], name: str | None = None) -> str:
    return repr([[value for key, value in swept.items() if key != "rrhs"], name])


def _of_preset(part: Part, preset: str) -> Iterator[Case]:
    for point, swept in enumerate(part.points(part.swept_settings)):
        settings = scenarios.scenario(preset, **part.settings | swept)
        groups = in_turn(settings.ius, settings.groups)
        _check_minima(preset, vars(settings), len(set(groups)) + 1)
        _check_criterion(preset, settings.criterion, partial(scenarios.draw, preset, settings, 0))
        place = _labels(part, preset, settings.rrhs, swept) | _snrs(swept, settings, {})
        yield Case(
            labels=_places(place, groups, settings.criterion),
            rrhs=settings.rrhs,
            series=_series(swept),
            sources={None: preset},
            settings=settings,
            point=point,
            file=None,
            set_file=None,
            record=None,
        )


def _of_files(part: Part) -> Iterator[Case]:
    for name, own, first in _files(part):
        draws = own["set_file"] and own["set_file"].draws
        facts = {"rrh_antennas": int(first.rrh_antennas), "fingerprint": whole_fingerprint(own["sources"])}
        for point, swept in enumerate(part.points(part.swept_settings)):
            fixed = part.settings | swept
            criterion = fixed.get("criterion", first.criterion)
            _check_minima(name, fixed, len(first.weights))
            _check_criterion(name, criterion, partial(goal.changed, InstanceSet.of(first), fixed))
            place = _labels(part, name, first.n_rrhs, swept) | facts | _snrs(swept, first, fixed)
            yield Case(
                labels=_places(place, first.groups, criterion, draws) | _of_setups(own["set_file"], fixed),
                rrhs=first.n_rrhs,
                series=_series(swept, name if part.suite else None),
                settings=fixed,
                point=point,
                **own,
            )


def cases(part: Part) -> Iterator[Case]:
    return _of_preset(part, part.preset) if part.preset else _of_files(part)
