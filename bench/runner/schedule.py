"""The order of a study's work, and the chunks in which it goes to the workers."""

from bisect import bisect_right
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

from cranbench.bench.study.cases import Case
from cranbench.bench.study.plan import Trial
from cranbench.bench.study.recipes import Entrant, Recipe
from cranbench.solvers.backends.interface import LIMITED, Status

CHUNK_SECONDS = 0.25
"""What a chunk should take. It is about the work that a kill can cost each job."""
CHUNK_BYTES = 2**20
"""Of the batches in one chunk, unless it is a single one."""
GROWTH = 4
"""Of a chunk over the one before, at most, since a few quick trials may be followed by slow ones."""
ATTEMPTS = 3
"""Within one run, of a trial whose licence or program is unavailable, or whose worker somebody killed."""
Outcome = dict[str, Any]


class Task(NamedTuple):
    """A trial with all that a worker without our files needs. `bounds` are the outcomes of its instances' proofs."""

    recipe: Recipe
    case: Case
    seed: int
    bounds: list[Outcome]


@dataclass(frozen=True)
class Chunk:
    entrant: Entrant
    tasks: list[Task]


@dataclass
class Report:
    """The outcomes of a chunk's first trials, in order. The others did not run. `seconds` is None after a loss."""

    outcomes: list[Outcome]
    seconds: float | None = None
    node: str = ""


def _size(trials: list[Trial]) -> int:
    return sum(trial.rows or 1 for trial in trials)


def _bytes(trial: Trial) -> int:
    """Of the channels of a batch."""
    return trial.rows * trial.case.set_file.first.H.nbytes if trial.batched and trial.case.set_file else 0


class Schedule:
    """Within a part the methods take turns, a chunk at a time. Only small batches share a chunk.

    A series moves to a larger N only once the smaller ones have ended. Which trials are skipped thus depends neither on
    the chunks, nor on the number of jobs, nor on interruptions.

    Attributes:
        ended: the trials that are over, with their outcomes, until the caller has stored them.
        proofs: the outcome of each bound so far, by its key. A trial waits for its own.
        lacking: for each kind of worker, the nodes on which it was unavailable.
    """

    def __init__(self, trials: list[Trial], known: Mapping[str, str], proofs: dict[str, Outcome]) -> None:
        self.proofs = proofs
        self.ended: list[tuple[Trial, Outcome]] = []
        self.lacking: dict[str, set[str]] = defaultdict(set)
        self.ready: dict[Entrant, deque[Trial]] = defaultdict(deque)
        self.waiting: dict[Any, dict[int, list[Trial]]] = defaultdict(lambda: defaultdict(list))
        self.open: Counter[Any] = Counter()
        self.limit: dict[Any, int] = {}
        self.sizes: dict[Entrant, int] = {}
        self.taken: Counter[Entrant] = Counter()
        self.attempts: Counter[str] = Counter()
        # The methods take turns on the same batch of a set.
        self.batch = lru_cache(2)(Case.batch)
        self.parts = list(dict.fromkeys(trial.entrant.part.name for trial in trials))
        for trial in trials:
            if trial.key in known:
                self._note(trial, known[trial.key])
            else:
                self.waiting[trial.series][trial.case.rrhs].append(trial)
        for series in self.waiting:
            self._move_on(series)

    def _note(self, trial: Trial, status: str) -> None:
        if status in LIMITED:
            self.limit[trial.series] = min(trial.case.rrhs, self.limit.get(trial.series, trial.case.rrhs))

    def _end(self, trial: Trial, outcome: Outcome) -> None:
        self.ended.append((trial, outcome))
        self._note(trial, outcome["status"])
        if not trial.rows:
            self.proofs[trial.key] = {name: outcome.get(name) for name in ("objective", "message")}

    def _move_on(self, series: Any) -> None:
        while not self.open[series] and (sizes := self.waiting[series]):
            size = min(sizes)
            trials = sizes.pop(size)
            reached = self.limit.get(series, size)
            if reached < size:
                for trial in trials:
                    self._end(trial, {"status": Status.SKIPPED, "message": f"it reached a limit at N = {reached}"})
            else:
                self.open[series] = len(trials)
                self.ready[trials[0].entrant].extend(trials)

    def _can_start(self, entrant: Entrant) -> bool:
        queue = self.ready[entrant]
        return bool(queue) and all(key in self.proofs for key in reversed(queue[0].bounds))

    def take(self) -> list[Trial]:
        """The next chunk's trials, from the method that is furthest behind. None may be able to start."""
        trials: list[Trial] = []
        if able := list(filter(self._can_start, self.ready)):
            entrant = min(able, key=lambda each: (self.parts.index(each.part.name), self.taken[each]))
            queue = self.ready[entrant]
            trials.append(queue.popleft())
            size = _bytes(trials[0])
            while len(trials) < self.sizes.get(entrant, 1) and self._can_start(entrant):
                size += _bytes(queue[0])
                if size > CHUNK_BYTES:
                    break
                trials.append(queue.popleft())
            self.taken[entrant] += _size(trials)
        return trials

    def _with_draws(self, trial: Trial, draws: range) -> Case:
        assert trial.case.set_file is not None
        batches = trial.case.set_file.batches
        span = batches[bisect_right(batches, draws.start, key=lambda each: each.start) - 1]
        instances = self.batch(trial.case, range(span.start, span.stop))
        start = draws.start - span.start
        if trial.batched:
            return trial.case.holding(instances[start : start + len(draws)])
        is_proof = trial.entrant.part.measure == "bound"
        return trial.case.holding(instances.relaxed(instances[start]) if is_proof else instances[start])

    def packed(self, trials: list[Trial]) -> Chunk:
        entrant, tasks = trials[0].entrant, []
        loaded = {case: case.loaded() for case in dict.fromkeys(trial.case for trial in trials if trial.draws is None)}
        for trial in trials:
            case = loaded[trial.case] if trial.draws is None else self._with_draws(trial, trial.draws)
            recipe = entrant.recipe
            if trial.solutions:
                recipe = replace(recipe, scheme=trial.solutions.load(case.content))
            tasks.append(Task(recipe, case, trial.seed, [self.proofs[key] for key in trial.bounds]))
        return Chunk(entrant, tasks)

    def first_chunks(self) -> Iterator[Chunk]:
        """A trial for each kind of worker that runs only our code. It stays in the schedule."""
        kinds: dict[str, Trial] = {}
        for entrant, queue in self.ready.items():
            if not entrant.labels["user_code"]:
                kinds.setdefault(entrant.worker, queue[0])
        for trial in kinds.values():
            yield self.packed([trial._replace(bounds=())])

    def _deserves_another(self, trial: Trial, outcome: Outcome, node: str) -> bool:
        if not outcome.pop("from_outside", False):
            if outcome["status"] != Status.UNAVAILABLE:
                return False
            # A node that has not been tried yet is worth an attempt of its own.
            if node and node not in self.lacking[trial.entrant.worker]:
                self.lacking[trial.entrant.worker].add(node)
                return True
        self.attempts[trial.key] += 1
        return self.attempts[trial.key] < ATTEMPTS

    def finish(self, trials: list[Trial], report: Report) -> None:
        entrant, count, again = trials[0].entrant, len(report.outcomes), []
        for trial, outcome in zip(trials, report.outcomes, strict=False):
            if self._deserves_another(trial, outcome, report.node):
                again.append(trial)
                continue
            self._end(trial, outcome)
            self.open[trial.series] -= 1
            self._move_on(trial.series)
        again += trials[count:]
        self.ready[entrant].extendleft(reversed(again))
        self.taken[entrant] -= _size(again)
        fitting = int(count * CHUNK_SECONDS / report.seconds) if report.seconds else 1
        self.sizes[entrant] = max(1, min(fitting, GROWTH * count))
