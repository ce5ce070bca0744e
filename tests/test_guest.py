"""cranbench within other people's programs: it gives right answers there, and leaves the process as it was."""

import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import highspy
import numpy as np
import pytest

import cranbench as cb
from cranbench.problems.delivery import maximise
from cranbench.solvers.common import sources, threads, user_modules
from tests.bench.processes import python
from tests.bench.users import MATLAB, ONE, PYTHON, write_all
from tests.support import ON_WINDOWS, ROOT, needs_octave, small


@pytest.mark.slow
@pytest.mark.skipif(ON_WINDOWS, reason="the program sets an alarm")
def test_a_program_finds_its_process_as_it_left_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cb.solve(small(), scheme="search", time_limit=1e-3)
    assert python(ROOT / "tests" / "guest.py") == "undisturbed"


@needs_octave
def test_threads_get_their_own_answers_from_one_m_file(tmp_path):
    write_all(tmp_path, MATLAB)
    together = threading.Barrier(3)

    def rate(power):
        together.wait()
        return cb.solve(replace(ONE, p_rrh=power), scheme=tmp_path / "mine.m").wsr

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(rate, [1, 5, 85] * 2)) == pytest.approx([2, 4, 8] * 2)


@pytest.mark.parametrize("before", [None, 1, 3])
@pytest.mark.parametrize("after", [1, 3])
def test_a_callers_highs_behaves_as_if_we_had_not_run(before, after):
    def own_lp(workers):
        lp = highspy.Highs()
        lp.setOptionValue("output_flag", False)
        lp.setOptionValue("threads", workers)
        lp.addVar(0, 1)
        return lp.run().name

    def program(with_ours):
        if before:
            own_lp(before)
        if with_ours:
            assert maximise(np.ones(1), np.ones((1, 1)), np.ones(1), np.zeros(1), np.full(1, 2.0))[0] == [1]
        return own_lp(after)

    def in_a_new_thread(with_ours):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(program, with_ours).result()

    if (before, after) != (1, 3) or hasattr(highspy.Highs, "getThreadSchedulerNumThreads"):
        assert in_a_new_thread(True) == in_a_new_thread(False)


@pytest.mark.parametrize("limit", [type("Shared", (), {}), threading.local])
def test_blas_stays_pinned_until_the_last_thread_is_done(monkeypatch, limit):
    class Pool:
        size = limit()
        num_threads = property(lambda self: getattr(self.size, "value", 4))

        def set_num_threads(self, value):
            self.size.value = value

    pool = Pool()
    monkeypatch.setattr(threads, "controller", lambda: type("Controller", (), {"lib_controllers": [pool]}))
    monkeypatch.setattr(threads, "_blocks", 0)
    monkeypatch.setattr(threads, "_shared_sizes", {})
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:

        def sizes():
            return [each.submit(lambda: pool.num_threads).result() for each in (one, other)]

        first, second = threads.single_thread(), threads.single_thread()
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        assert sizes() == [1, 1]
        one.submit(first.__exit__, None, None, None).result()
        assert sizes()[1] == 1
        other.submit(second.__exit__, None, None, None).result()
        assert sizes() == [4, 4]


def test_a_caller_who_raises_on_underflow_gets_the_same_answers():
    faint = small(H=small().H * [[[1]], [[1e-170]], [[1]]])

    def answers():
        result = cb.solve(faint, options={"finishing_steps": 2})
        return result.status, result.wsr, cb.bound(faint).upper_bound, cb.audit(faint, result.solution).wsr

    usual = answers()
    with np.errstate(all="raise"):
        assert answers() == usual


def test_an_import_under_way_in_another_thread_misses_no_folder(tmp_path):
    write_all(tmp_path, PYTHON)
    path, folders = sys.path, list(sys.path)
    with user_modules.load(sources.read(str(tmp_path / "mine.py"))).running():
        searching = iter(sys.path)
        assert next(searching) == str(tmp_path)
    assert list(searching)[-len(folders) :] == folders == sys.path
    assert sys.path is path


def _drawn(instance):
    return cb.Solution(np.full((2, 3, 1), 0.3 * np.random.rand() * random.random()))


def test_a_method_may_solve_in_threads_of_its_own():
    def outer(instance):
        with ThreadPoolExecutor(2) as pool:
            inner = list(pool.map(lambda seed: cb.solve(instance, scheme=_drawn, seed=seed).wsr, range(4)))
        assert inner == [cb.solve(instance, scheme=_drawn, seed=seed).wsr for seed in range(4)]
        return _drawn(instance)

    assert cb.solve(ONE, scheme=outer, seed=5).wsr == cb.solve(ONE, scheme=_drawn, seed=5).wsr


def test_methods_that_wait_for_each_other_leave_the_generators_as_they_were():
    meeting, before = threading.Barrier(3, timeout=60), (random.getstate(), repr(np.random.get_state()))

    def patient(instance):
        meeting.wait()
        return _drawn(instance)

    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(lambda seed: cb.solve(ONE, scheme=patient, seed=seed).wsr, range(3)))
    assert (random.getstate(), repr(np.random.get_state())) == before


BROKEN = {
    "a module is gone": "import numba, sys; del numba.core.cgutils; sys.modules['numba.core.cgutils'] = None",
    "it does not import": "import sys; sys.modules['numba'] = None",
    "it is switched off": "import os; os.environ['NUMBA_DISABLE_JIT'] = '1'",
}


@pytest.mark.parametrize("change", BROKEN)
def test_a_numba_that_cannot_work_gives_a_message(tmp_path, change):
    cb.save_instance(tmp_path / "net.npz", ONE)
    commands = ["solve --scheme fast", "solve --scheme search", "solve", "compare --solvers newton"]
    commands += ["solve --scheme wmmse", "solve --solver ipm --feasibility fp-ipm --option selection_steps=1", "bound"]
    program = f"{BROKEN[change]}\nfrom cranbench.bench.cli import main\n"
    program += f"print(*[main([*each.split(), 'net.npz']) for each in {commands}])"
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.endswith("2 2 2 2 0 0 0\n"), done.stderr
    assert "Traceback" not in done.stderr
    assert done.stderr.count("NUMBA_DISABLE_JIT" if "off" in change else "pip install 'numba<") == 4
