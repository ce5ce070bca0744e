"""What `pip install` puts into an environment, with and without `-e`."""

import os
import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

import hatchling.build
import pytest

from cranbench.bench import provenance
from tests.bench.processes import python
from tests.support import ROOT


def built(build, folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(ROOT)
        return folder / build(str(folder))


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return built(hatchling.build.build_wheel, tmp_path_factory.mktemp("wheel"))


def test_the_wheel_holds_every_file_under_one_import_name(wheel):
    expected = set()
    for folder in ("cranbench", "problems", "solvers", "bench"):
        inside = Path("cranbench") if folder == "cranbench" else Path("cranbench", folder)
        for path in (ROOT / folder).rglob("[!.]*"):
            if path.is_file() and "__pycache__" not in path.parts:
                expected.add((inside / path.relative_to(ROOT / folder)).as_posix())
    with ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected


def test_results_cite_the_version_of_the_wheel(wheel):
    assert wheel.name.split("-")[1] == provenance.libraries()["cranbench"]


def test_no_bare_folder_hides_an_editable_install(tmp_path, monkeypatch):
    with ZipFile(built(hatchling.build.build_editable, tmp_path)) as archive:
        [entry] = (archive.read(name).decode().strip() for name in archive.namelist() if name.endswith(".pth"))
    left_behind = tmp_path / "site-packages"
    (left_behind / "cranbench" / "solvers" / "backends" / "__pycache__").mkdir(parents=True)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(left_behind), entry]))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cranbench").mkdir()

    files = python("-c", "import cranbench as cb; print(cb.__file__, cb.solve.__code__.co_filename, sep='\\n')")
    assert files.splitlines() == [str(ROOT / "cranbench" / "__init__.py"), str(ROOT / "solvers" / "solve.py")]
    assert "alg1-accel" in python("-m", "cranbench", "solvers")
    assert os.listdir(entry) == ["cranbench"]


@pytest.mark.parametrize("first", ["cranbench", "own"])
def test_a_program_with_modules_of_our_folders_names(tmp_path, first):
    subprocess.run([sys.executable, ROOT / "tests" / "own_modules.py", first], cwd=tmp_path, check=True)
