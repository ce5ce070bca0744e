"""The textbook precoders, against their formulas."""

import numpy as np
import pytest

import cranbench as cb
from cranbench.solvers.schemes.registry import scheme
from tests.benchmarks.yardsticks import kinds
from tests.support import gaussian, unicast

POWER, NOISE = 5.0, 0.3
FORMULAS = {
    "mrt": lambda H: H.conj().T,
    "zf": np.linalg.pinv,
    "mmse": lambda H: H.conj().T @ np.linalg.inv(H @ H.conj().T + len(H) * NOISE / POWER * np.eye(len(H))),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_each_is_its_formula_at_equal_power(name):
    H = gaussian(np.random.default_rng(0), 4, 6) * [[1], [0.1], [3], [1]]
    expected = FORMULAS[name](H)
    expected *= np.sqrt(POWER / 4) / np.linalg.norm(expected, axis=0)
    result = cb.solve(unicast(H[:, None], p_rrh=POWER, noise_access=NOISE), scheme=name)
    assert pytest.approx(expected) == result.solution.V[1:, :, 0].T


def test_in_cells_mrt_splits_each_budget_among_its_own_ius():
    instance = cb.generate("cells", rrhs=2, ius=5, antennas=3, iu_antennas=1)
    powers = (np.abs(cb.solve(instance, scheme="mrt").solution.V[1:]) ** 2).sum(axis=(1, 2))
    assert powers == pytest.approx(100 / np.array([3, 2, 3, 2, 3]))


@pytest.mark.parametrize("name", ["street", "near-far"])
def test_greedy_zero_forcing_agrees_with_a_plain_script(name):
    for seed in range(15):
        case = kinds.kind(name, seed)
        expected = kinds.greedy_zero_forcing(case["H"][:, 0], case["p_rrh"])
        assert cb.solve(cb.Instance(**case), scheme="greedy-zf").wsr == pytest.approx(expected, rel=1e-8)


def test_greedy_zero_forcing_water_fills_by_the_weights():
    result = cb.solve(unicast(np.diag([2.0, 1.0, 0.1])[:, None], weights=[0, 1, 3, 1], p_rrh=2), scheme="greedy-zf")
    level = (2 + 1 / 4 + 1) / 4
    assert result.audit.rates[1:] == pytest.approx([np.log2(4 * level), np.log2(3 * level), 0])


@pytest.mark.parametrize(("name", "preset"), [("zf", "overloaded"), ("greedy-zf", "cells"), ("mrt", "paper")])
def test_each_declines_what_it_cannot_do(name, preset):
    assert cb.solve(cb.generate(preset), scheme=name).status == "declined"


def test_a_folder_of_solutions_keeps_a_name_that_is_built_in_too(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "zf").mkdir()
    assert type(scheme("zf")).__name__ == "Zf"
    instance = unicast(np.eye(2)[:, None])
    cb.save_solution(tmp_path / "zf" / "net.npz", cb.solve(instance, scheme="mrt").solution, instance)
    assert type(scheme("zf")).__name__ == "StoredSolutions"
