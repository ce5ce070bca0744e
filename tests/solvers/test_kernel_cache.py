"""The cache of kernels: what it gives back, to whom, and what it costs when it fails."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import llvmlite.binding
import numba
import numpy as np
import platformdirs
import pytest

from cranbench.solvers.common import cache_folder, cache_keys, kernels
from cranbench.solvers.common.caching import njit
from tests.support import ROOT


def _double(x):
    return 2 * x


def is_loaded(argument=1.5):
    """Whether a new process would load this kernel, in place of compiling it. Either way it must be right."""
    kernel = njit(cache=True)(_double)
    assert kernel(argument) == 2 * argument
    return bool(kernel.stats.cache_hits)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A cache that this process may write to."""
    monkeypatch.setattr(cache_folder, "destination", tmp_path / "kernels")
    return tmp_path / "kernels"


def test_each_signature_is_compiled_once(folder):
    assert [is_loaded(each) for each in (1.5, 2j, 2.5, 3j)] == [False, False, True, True]


@pytest.mark.parametrize(
    ("owner", "name", "other"),
    [
        (numba, "__version__", "0.1"),
        (np, "__version__", "2.0.99"),
        (llvmlite, "__version__", "0.1"),
        (llvmlite.binding, "llvm_version_info", (99, 0, 0)),
        (numba.config, "USING_SVML", None),
        (cache_keys.platform, "python_version_tuple", lambda: ("3", "99", "0")),
    ],
)
def test_other_versions_keep_kernels_of_their_own(folder, monkeypatch, owner, name, other):
    assert not is_loaded()
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, other)
        assert [is_loaded(), is_loaded()] == [False, True]
    assert is_loaded()


def test_a_damaged_file_is_never_run(folder):
    is_loaded()
    [path] = folder.iterdir()
    whole = path.read_bytes()
    damaged = [b"", whole[: len(whole) // 2]]
    for place in np.random.default_rng(0).integers(100, len(whole) - 100, size=5):
        damaged.append(whole[:place] + bytes([whole[place] ^ 255]) + whole[place + 1 :])
    for content in damaged:
        path.write_bytes(content)
        assert [is_loaded(), is_loaded()] == [False, True]


def test_a_failed_write_leaves_nothing(folder, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert not is_loaded()
    assert not list(folder.iterdir())


def test_a_read_only_cache_is_still_read(folder, monkeypatch):
    def refuse(*_):
        raise OSError(30, "Read-only file system")

    is_loaded()
    monkeypatch.setattr(os, "utime", refuse)
    assert is_loaded()


def test_a_change_in_numbas_private_parts_only_costs_the_cache(folder, monkeypatch):
    is_loaded()
    monkeypatch.delattr("numba.core.compiler.CompileResult._rebuild")
    monkeypatch.delattr("numba.core.compiler.CompileResult._reduce")
    assert not is_loaded()


def test_only_a_process_that_is_there_to_compile_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert not is_loaded()
    assert not list(tmp_path.iterdir())


def test_a_closure_is_refused():
    factor = 3
    with pytest.raises(TypeError, match="closes over"):
        njit(cache=True)(lambda x: factor * x)


def test_pruning_keeps_what_was_used_last(tmp_path, monkeypatch):
    for day, name in enumerate("abcde"):
        cache_folder.write(tmp_path, name, bytes(100))
        os.utime(tmp_path / f"{name}.kernel", (86400 * day, 86400 * day))
    (tmp_path / "notes.txt").write_bytes(bytes(1000))
    monkeypatch.setattr(cache_folder, "MOST_KEPT", 3 * (tmp_path / "a.kernel").stat().st_size)
    assert cache_folder.read(tmp_path, "a") == bytes(100)
    cache_folder.prune(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["a.kernel", "d.kernel", "e.kernel", "notes.txt"]


@pytest.mark.parametrize("lacking", ["a home", "a folder"])
def test_without_a_cache_the_kernels_compile_here(tmp_path, monkeypatch, caplog, lacking):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    place = Path("~/.cache") if lacking == "a home" else tmp_path / "file"
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda *_, **__: place)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    done = []
    monkeypatch.setattr(kernels, "compiled_here", False)
    monkeypatch.setattr(kernels, "_uncached", list)
    monkeypatch.setattr(kernels, "_compile", lambda *_: done.append("elsewhere"))
    monkeypatch.setattr(kernels, "perform", done.append)
    kernels.load("module:job")
    assert done == ["module:job"]
    assert kernels.compiled_here
    assert "NUMBA_CACHE_DIR" in caplog.text
    assert os.listdir(tmp_path) == ["file"]


def test_the_key_finds_every_import_that_pythons_parser_does():
    checked = 0
    for path in [*(ROOT / "solvers").rglob("*.py"), *(ROOT / "problems").rglob("*.py")]:
        modules = []
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                modules += [node.module, *(f"{node.module}.{each.name}" for each in node.names)]
            elif isinstance(node, ast.Import):
                modules += [each.name for each in node.names]
        stems = [name.removeprefix("cranbench.").replace(".", "/") for name in modules if name.startswith("cranbench.")]
        files = {ROOT / f"{stem}{ending}" for stem in stems for ending in (".py", "/__init__.py")}
        expected = set(filter(Path.is_file, files))
        found = cache_keys.imported_files(cache_keys.ROOT / path.relative_to(ROOT))
        assert {ROOT / each.relative_to(cache_keys.ROOT) for each in found} == expected, path
        checked += len(expected)
    assert checked > 300


@pytest.mark.parametrize("changed", ["products.py", "compiling.py", "overruns.py", "simd.py"])
def test_a_real_kernels_key_follows_the_files_behind_it(monkeypatch, changed):
    from cranbench.solvers.backends.dual import downlink

    before, read = downlink.evaluate._cache.source, cache_keys._source
    digest_afresh = cache_keys.source_digest.__wrapped__
    assert digest_afresh(Path(downlink.__file__)) == before
    monkeypatch.setattr(cache_keys, "_source", lambda path: read(path) + "#" * (path.name == changed))
    assert digest_afresh(Path(downlink.__file__)) != before


TOY = {
    "toy.py": """
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import KERNEL
from cranbench.solvers.toy_inner import scaled

@njit(**KERNEL)
def kernel(x):
    return scaled(x) + 1

def job():
    return kernel(2.0)
""",
    "toy_inner.py": """
from cranbench.problems.toy_constants import FACTOR
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER

@njit(**INNER)
def scaled(x):
    return FACTOR * x
""",
}
PROGRAM = """
from cranbench.solvers import toy
from cranbench.solvers.common import kernels
kernels.load("cranbench.solvers.toy:job")
assert not kernels.compiled_here
print(toy.job())
"""


class Installation:
    """A copy of the package as a wheel lays it out, with a kernel that is quick to compile."""

    def __init__(self, site):
        self.site, self.package = site, site / "cranbench"
        ignore = shutil.ignore_patterns("__pycache__", "*.npz")
        shutil.copytree(ROOT / "cranbench", self.package, ignore=ignore)
        for name in ("problems", "solvers", "bench"):
            shutil.copytree(ROOT / name, self.package / name, ignore=ignore)
        for name, text in TOY.items():
            (self.package / "solvers" / name).write_text(text)
        self.set_factor(10)

    def set_factor(self, factor):
        (self.package / "problems" / "toy_constants.py").write_text(f"FACTOR = {factor}")

    def run(self, prelude=""):
        """The kernel's result, and whether it had to be compiled."""
        before = set(self.site.rglob("*"))
        done = subprocess.run([sys.executable, "-c", prelude + PROGRAM], cwd=self.site, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert set(self.site.rglob("*")) == before
        return float(done.stdout), "compiling the kernels" in done.stderr


@pytest.fixture
def installation(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return Installation(tmp_path / "first")


@pytest.mark.skipif(sys.platform != "linux", reason="only there can a variable surely move the user's cache folder")
def test_a_second_installation_compiles_nothing(installation, tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    assert installation.run() == (21, True)
    assert len(list(tmp_path.glob("user/cranbench/kernels/*.kernel"))) == 1
    assert Installation(tmp_path / "second").run() == (21, False)


@pytest.mark.slow
def test_only_a_change_in_what_a_kernel_draws_on_compiles_it_again(installation):
    def edit(name):
        with (installation.package / "solvers" / name).open("a") as file:
            file.write("# An edit.\n")

    assert installation.run() == (21, True)
    installation.set_factor(30)
    assert installation.run() == (61, True)
    installation.set_factor(10)
    edit("schemes/joint.py")
    assert installation.run() == (21, False)
    edit("common/compiling.py")
    assert installation.run() == (21, True)


@pytest.mark.slow
def test_another_processor_compiles_its_own(installation, monkeypatch):
    assert installation.run() == (21, True)
    with monkeypatch.context() as patch:
        patch.setenv("NUMBA_CPU_NAME", "generic")
        assert installation.run() == (21, True)
    assert installation.run() == (21, False)


@pytest.mark.slow
def test_a_folder_that_a_program_names_is_filled_and_pruned(installation, tmp_path):
    folder = tmp_path / "named" / "cranbench" / "kernels"
    folder.mkdir(parents=True)
    (folder / "old.kernel").write_bytes(bytes(cache_folder.MOST_KEPT))
    assert installation.run(f"import numba; numba.config.CACHE_DIR = {str(tmp_path / 'named')!r}") == (21, True)
    assert [path.name.split("-")[0] for path in folder.glob("*.kernel")] == ["kernel"]
    assert not (tmp_path / "cache").exists()
