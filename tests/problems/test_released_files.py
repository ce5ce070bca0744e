"""Files that each release wrote, with the scores that it gave them."""

import json

import pytest

import cranbench as cb
from tests.support import DATA

FORMATS = pytest.mark.parametrize("kind", ["npz", "mat"])


@FORMATS
@pytest.mark.parametrize("release", ["e1de68f", "0b0e203", "1ee503f"])
def test_an_instance_and_its_solution(release, kind):
    folder = DATA / f"files-{release}"
    instance = cb.load_instance(folder / f"instance.{kind}")
    scored = cb.audit(instance, cb.load_solution(folder / f"solution.{kind}", instance))
    for name, expected in json.loads((folder / "scores.json").read_text())["instance"].items():
        assert getattr(scored, name) == pytest.approx(expected, rel=1e-10)


@FORMATS
@pytest.mark.parametrize("name", ["set", "set-3"])
def test_a_set_and_its_answers(name, kind):
    folder = DATA / "files-1ee503f"
    instances = cb.load_set(folder / f"{name}.{kind}")
    found = cb.solve_set(instances, scheme=folder / f"answers.{kind}")
    assert found.utility == pytest.approx(json.loads((folder / "scores.json").read_text())[name], rel=1e-10)
    assert instances.setup.tolist() == [0, 1, 2, 3, 4]
