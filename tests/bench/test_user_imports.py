"""A user's files behave as they do without us."""

import pickle
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.runner import run
from cranbench.bench.study.spec import load_study
from tests.bench.processes import dask_cluster, python
from tests.bench.users import MATCHED, TWO, backend_file, write_all
from tests.support import ON_WINDOWS, small, stored_subproblem

POOLED = """
import multiprocessing, pickle
from utils import Box

def square(box):
    return Box(box.value**2)

def solve(instance, how="spawn"):
    assert type(pickle.loads(pickle.dumps(Box(1)))) is Box
    with multiprocessing.get_context(how).Pool(1) as pool:
        (box,) = pool.map_async(square, [Box(-1)]).get(60)
    return matched(instance, box.value)
"""
BOX = "import dataclasses\n@dataclasses.dataclass\nclass Box:\n    value: float\n"
JITTED = """
import numba

@numba.njit(cache=True)
def twice(x):
    return 2 * x

def solve(instance):
    return matched(instance, twice(0.5))
"""
SHARE = (
    MATCHED + "def solve(instance):\n    time.sleep(0.01)\n    import utils\n    return matched(instance, utils.SHARE)"
)


@pytest.fixture(autouse=True)
def _files(cli):
    cb.save_instance("two.npz", TWO)
    Path("s.toml").write_text('files = ["two.npz"]\nfigures = []')
    write_all(".", {"a/mine.py": SHARE, "a/utils.py": "SHARE = 1", "b/mine.py": SHARE, "b/utils.py": "SHARE = 1 / 3"})


@pytest.mark.slow
@pytest.mark.parametrize("how", ["spawn"] if ON_WINDOWS else ["spawn", "forkserver"])
def test_process_pools_and_pickles(cli, how):
    write_all("my dir", {"pooled.py": MATCHED + POOLED, "utils.py": BOX})
    spec = f"my dir/pooled.py:how={how}"
    assert cli("solve", "two.npz", "--scheme", spec, "--json").json["wsr"] == pytest.approx(4)
    assert cb.run_study("s.toml", "out", overrides={"schemes": [spec]})["wsr"][0] == pytest.approx(4)
    program = f"import cranbench as cb; print(cb.solve(cb.load_instance('two.npz'), scheme={spec!r}).wsr)"
    assert float(python("-c", program)) == pytest.approx(4)


@pytest.mark.slow
def test_a_numba_cache_serves_its_owner_too(cli, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    Path("jitted.py").write_text(MATCHED + JITTED)
    # As a release that renamed modules has left it.
    spoil = """
import sys, importlib.util as u
spec = u.spec_from_file_location("cranbench_user_0.jitted", "jitted.py")
module = sys.modules[spec.name] = u.module_from_spec(spec)
spec.loader.exec_module(module); module.twice(1.0)"""
    python("-c", spoil)
    assert cli("solve", "two.npz", "--scheme", "jitted.py", "--json").json["wsr"] == pytest.approx(4)
    assert python("-c", "from jitted import twice; print(twice(1.0), len(twice.stats.cache_hits))") == "2.0 1"


def test_namesakes_stay_apart_from_each_other_and_from_the_callers(monkeypatch):
    write_all("own", {"utils.py": "SHARE = 99"})
    monkeypatch.syspath_prepend("own")
    monkeypatch.delitem(sys.modules, "utils", raising=False)
    own, path = __import__("utils"), sys.path.copy()
    with ThreadPoolExecutor(4) as threads:
        rates = list(threads.map(lambda folder: cb.solve(TWO, scheme=f"{folder}/mine.py").wsr, "ab" * 8))
    assert rates == pytest.approx([4, 2] * 8)
    assert sys.modules.pop("utils") is own
    assert sys.path == path
    frame = cb.run_study("s.toml", "out", overrides={"schemes": ["a/mine.py", "b/mine.py"]})
    assert dict(zip(frame["method"], frame["wsr"], strict=True)) == pytest.approx({"a/mine.py": 4, "b/mine.py": 2})


def test_two_backends_in_one_process_keep_their_helpers(cli):
    body = "import utils; return cb.Answer(None, 'failed', message=str(utils.SHARE)[:3])"
    write_all(".", {f"{folder}/mine.py": backend_file(folder, body) for folder in "ab"})
    rows = cli("compare", "two.npz", "--solvers", "newton,a/mine.py,b/mine.py", "--steps", 2, "--json").json
    assert [row["message"] for row in rows] == ["", "1", "0.3"] * 2
    assert [cb.backend(f"{folder}/mine.py").solve(None, None).message for folder in "ab"] == ["1", "0.3"]


def test_each_solve_of_a_program_prepares_again():
    body = "def prepare():\n    global SHARE; SHARE = np.load('weights.npy')\nsolve = lambda x: matched(x, SHARE)"
    Path("learned.py").write_text(MATCHED + body)
    for share, wsr in ((1, 4), (1 / 3, 2)):
        np.save("weights.npy", share)
        assert cb.solve(TWO, scheme="learned.py").wsr == pytest.approx(wsr)


def test_a_quick_edit_is_not_hidden_by_bytecode(monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    for share, wsr in (("3 / 3", 4), ("1 / 3", 2), ("0 / 3", 0)):
        Path("a/utils.py").write_text(f"SHARE = {share}")
        assert cb.solve(TWO, scheme="a/mine.py").wsr == pytest.approx(wsr)
    assert list(Path("a/__pycache__").glob("utils.*.pyc"))


def test_files_named_after_libraries_hide_none(cli):
    wrapper = "import clarabel, cvxpy, this\nassert clarabel.DefaultSolver and cvxpy.Variable and this.s\n"
    write_all("a", {"clarabel.py": wrapper + SHARE, "cvxpy.py": "1 / 0", "this.py": "1 / 0"})
    assert cli("solve", "two.npz", "--scheme", "a/clarabel.py", "--json").json["wsr"] == pytest.approx(4)


@pytest.mark.slow
def test_an_edit_during_a_study_reaches_none_of_its_trials():
    reader = "from pathlib import Path\nSHARE = float(Path(__file__).with_name('share.txt').read_text())"
    write_all("a", {"utils.py": reader, "share.txt": "1"})
    Path("a/mine.py").write_text(SHARE.replace("(instance):", "(instance, seed):\n    seed == 1 and os._exit(1)"))
    study = load_study("s.toml", {"schemes": ["a/mine.py"], "trials": 4})
    run.execute(study, Path("out"), progress=lambda *_: Path("a/utils.py").write_text("SHARE = 0"))
    assert cb.load_results("out")["wsr"].fillna(-1).tolist() == pytest.approx([4, -1, 4, 4])


@pytest.mark.slow
def test_code_and_its_pool_travel_to_a_worker_without_the_files(tmp_path, monkeypatch):
    write_all("here", {"pooled.py": MATCHED + POOLED, "utils.py": BOX})
    planned = run.plan

    def plan_and_vanish(*arguments, **keywords):
        trials = planned(*arguments, **keywords)
        shutil.rmtree("here")
        return trials

    monkeypatch.setattr(run, "plan", plan_and_vanish)
    with dask_cluster(tmp_path) as (address, _):
        frame = cb.run_study("s.toml", "out", overrides={"schemes": ["here/pooled.py"]}, scheduler=address)
    assert frame["wsr"].tolist() == pytest.approx([4])


PROGRAM = """
import dataclasses, enum, multiprocessing, numba

class Kind(enum.Enum):
    PLAIN = 1

@dataclasses.dataclass
class Model:
    tags: set
    def beams(self, instance):
        from utils import SHARE
        return matched(instance, SHARE * Kind.PLAIN.value * ("x" in {"x", "y", "z"}))

def same(x):
    return x

def learned(instance):
    open("calls", "a").write("1")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.map_async(same, [MODEL]).get(60)[0].beams(instance if JITTED else None)

if __name__ == "__main__":
    MODEL, JITTED = Model(set("abcdef")), numba.njit(same)
    frame = cb.run_study("s.toml", "out", overrides={"schemes": [learned]})
    print(len(open("calls").read()), round(frame["wsr"][0], 6), frame["message"][0])
"""


@pytest.mark.slow
def test_a_programs_own_function_resumes_until_it_changes():
    Path("a/program.py").write_text(MATCHED + PROGRAM)
    assert [python("a/program.py") for _ in range(2)] == ["1 4.0"] * 2
    Path("a/program.py").write_text("# It has only moved.\n" + MATCHED + PROGRAM)
    assert python("a/program.py") == "1 4.0"
    Path("a/utils.py").write_text("SHARE = 1 / 3")
    assert python("a/program.py") == "2 2.0"
    Path("a/program.py").write_text(MATCHED + PROGRAM.replace("PLAIN = 1", "PLAIN = 3"))
    assert python("a/program.py") == "3 4.0"


@pytest.mark.slow
def test_a_function_with_a_class_of_its_own_resumes():
    body = "class Model:\n    beams = staticmethod(matched)\ndef learned(x):\n    return Model().beams(x)\n"
    last = "print(cb.run_study('s.toml', 'out', overrides={'schemes': [learned]})['key'][0])"
    Path("program.py").write_text(MATCHED + body + last)
    assert python("program.py") == python("program.py")


def test_all_that_the_api_returns_can_be_pickled():
    Path("a/theirs.py").write_text(backend_file("theirs", "import utils; return utils.SHARE\n    size: int = 1"))
    instance, problem = small(), stored_subproblem("n09-mixed", "early")
    hopeless, result = replace(instance, e_min=0.03), cb.solve(instance, scheme="fast", bound=True)
    values = [instance, result, result.solution, result.audit, cb.bound(instance), cb.solve(hopeless), problem]
    values += [cb.solve(TWO, scheme="a/mine.py"), cb.compare(instance, ["newton"], steps=1), cb.conic_model(problem)]
    for name in ("alg1", "newton", "ipm"):
        values += [cb.backend(name), cb.backend(name).solve(problem, cb.Request())]
    for value in [*values, cb.InputError("why"), cb.Declined("why")]:
        assert type(pickle.loads(pickle.dumps(value))) is type(value)
    Path("sent").write_bytes(pickle.dumps([cb.compare(hopeless, ["newton", "alg1"]), cb.backend("a/theirs.py:size=7")]))
    program = "import pickle; c, b = pickle.load(open('sent', 'rb')); print(b.size, b.solve(0, 0), c.verdict)"
    assert python("-c", program).startswith("7 1 Nothing compared: infeasible")
