"""A subproblem as users hold it. Its files are solved here by models that know only what the manual says."""

from itertools import pairwise
from pathlib import Path

import clarabel
import cvxpy as cp
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import cranbench as cb
from tests.support import ROOT, small

STEPS = {
    "selection": (small(), ["--step", 2]),
    "finishing": (small(), ["--stage", "finishing", "--step", 1, "--option", "selection_steps=8"]),
    "wired": (small(wired=3.0), ["--step", 1]),
    "minima": (small(min_rates=[0.3, 0, 1.0]), []),
    "max-min": (small(criterion="max-min", wired=3.0), ["--stage", "finishing", "--option", "selection_steps=3"]),
    "bare": (small(wired=np.inf, F=None, e_min=None), []),
}
EACH = pytest.mark.parametrize("name", STEPS)


def written(cli, name, file):
    instance, flags = STEPS[name]
    cb.save_instance("net.npz", instance)
    return cli("subproblem", "net.npz", *flags, "--out", file, "--json").json["optimum"]


def scored(cli, name, **answer):
    scipy.io.savemat("answer.mat", answer)
    return cli("subproblem", "net.npz", *STEPS[name][1], "--score", "answer.mat", "--json")


def inner(a, b):
    return cp.real(cp.sum(cp.multiply(a.conj(), b)))


def by_the_manual(keys):
    """The optimum and the answer."""
    V0, mask, weights = keys["origin_V"], keys["mask"], keys["weights"]
    antennas = V0.shape[1] // mask.shape[1]
    V = [cp.Variable(V0.shape[1:], complex=True) for _ in V0]
    powers = [[cp.sum_squares(own[n * antennas : (n + 1) * antennas]) for own in V] for n in range(mask.shape[1])]
    limits = [sum(own) <= 1 for own in powers]
    limits += [V[j][n * antennas : (n + 1) * antennas] == 0 for j, n in np.argwhere(~mask)]
    objective = keys["rho1"] * sum(cp.sum_squares(own - before) for own, before in zip(V, V0, strict=True))
    R = cp.Variable(len(V))
    counted = cp.Variable(nonneg=True) * weights if keys["max_min"] else R
    limits += [R[j] == 0 for j in np.flatnonzero(weights == 0)]
    objective -= weights @ counted
    if keys["rho3"]:
        before = keys["origin_rates"]
        if keys["max_min"]:
            before = weights * (before[weights > 0] / weights[weights > 0]).min()
        objective += keys["rho3"] * cp.sum_squares(counted - before)
        limits += [keys["min_rates"] <= R, counted <= R]
    for link, user in enumerate(keys["access_user"] - 1):
        rate = keys["access_rate"][link]
        for j, own in enumerate(V):
            Y = keys["access_channel"][user] @ (own - V0[j])
            rate += 2 * inner(keys["access_slope"][link, j], Y) - cp.sum_squares(keys["access_factor"][link, j] @ Y)
        limits.append(R[keys["access_service"][link] - 1] <= rate)
    for power, slope in zip(keys["energy_power"], keys["energy_slope"], strict=True):
        limits.append(power + 2 * sum(inner(slope[j], own - V0[j]) for j, own in enumerate(V)) >= keys["demand"])
    served = keys["served"] - 1
    U = {n: cp.Variable(keys["origin_U"].shape[1:], complex=True) for n in served} if "origin_U" in keys else {}
    if U:
        limits.append(sum(map(cp.sum_squares, U.values())) <= 1)
        objective += keys["rho2"] * sum(cp.sum_squares(own - keys["origin_U"][n]) for n, own in U.items())
    for i, n in enumerate(served):
        if U:
            B = keys["fronthaul_B"][i]
            Y = B @ (U[n] - keys["origin_U"][n])
            capacity = (
                keys["fronthaul_rate"][i] + keys["fronthaul_leakage"][i] + 2 * inner(keys["fronthaul_slope"][i], Y)
            )
            capacity -= cp.sum_squares(keys["fronthaul_own"][i] @ Y)
            capacity -= sum(cp.sum_squares(B @ own) for other, own in U.items() if other != n)
        else:
            capacity = keys["capacity"][i]
        load = keys["load_weights"][:, i] @ cp.hstack(powers[n]) + keys["carried"][:, i] @ R
        if np.isfinite(keys["penalty"]):
            objective += keys["penalty"] * cp.pos(load - capacity)
        else:
            limits.append(load <= capacity)
    optimum = cp.Problem(cp.Minimize(objective), limits).solve("CLARABEL")
    answer = {"V": np.array([own.value for own in V]) * mask.repeat(antennas, 1)[..., None]}
    if U:
        answer["U"] = np.array([U[n].value if n in U else 0 * own for n, own in enumerate(keys["origin_U"])])
    return optimum, answer | ({"rates": counted.value} if keys["rho3"] else {})


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@EACH
def test_the_keys_pose_our_problem(cli, name):
    ours = written(cli, name, "step.npz")
    with np.load("step.npz") as keys:
        optimum, answer = by_the_manual(dict(keys))
    assert optimum == pytest.approx(ours, rel=1e-5)
    good = scored(cli, name, **answer)
    assert (good.code, good.json["status"]) == (0, "converged")
    bad = scored(cli, name, **answer | {"V": 0.9 * answer["V"]})
    assert (bad.code, bad.json["status"]) == (1, "failed")


def test_matlab_gets_the_same_keys(cli):
    written(cli, "finishing", "step.npz")
    written(cli, "finishing", "step.mat")
    matlab = scipy.io.loadmat("step.mat")
    manual = (ROOT / "docs" / "subproblems.md").read_text("utf-8")
    with np.load("step.npz") as keys:
        for key, values in keys.items():
            assert np.array_equal(matlab[key].ravel(), values.ravel())
            assert f"`{key}`" in manual


def through_mosek(path):
    """MOSEK reads the file, and Clarabel solves what it has read."""
    mosek = pytest.importorskip("mosek")
    with mosek.Task() as task:
        task.readdata(path)
        size = task.getnumvar()
        assert (task.getnumcon(), task.getobjsense()) == (0, mosek.objsense.minimize)
        rows, columns, values = task.getaccftrip()
        F = sp.csc_array((values, (rows, columns)), (task.getaccntot(), size))
        kinds = {
            mosek.domaintype.rzero: clarabel.ZeroConeT,
            mosek.domaintype.rplus: clarabel.NonnegativeConeT,
            mosek.domaintype.quadratic_cone: clarabel.SecondOrderConeT,
        }
        cones = [kinds[task.getdomaintype(task.getaccdomain(i))](task.getaccn(i)) for i in range(task.getnumacc())]
        c, constant, g = np.array(task.getc()), task.getcfix(), np.array(task.getaccgvector())
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(sp.csc_array((size, size)), c, -F, g, cones, settings).solve()
    return found.obj_val + constant, np.array(found.x)


@EACH
def test_the_cone_programme_has_our_optimum(cli, name):
    ours = written(cli, name, "step.cbf")
    optimum, x = through_mosek("step.cbf")
    assert optimum == pytest.approx(ours, rel=1e-5)
    assert scored(cli, name, x=x).json["gap"] < 1e-5
    assert f"has {len(x)} variables" in scored(cli, name, x=x[1:]).err


def test_a_feasibility_step_as_a_cone_programme(cli):
    cb.save_instance("net.npz", small())
    flags = ["net.npz", "--stage", "feasibility", "--option", "target=10"]
    assert cli("subproblem", *flags, "--out", "step.cbf").code == 0
    problem = cb.subproblem(small(), stage="feasibility", options={"target": 10})
    answer = cb.backend("fp-ipm").solve(problem, cb.Request(tol=1e-7))
    assert through_mosek("step.cbf")[0] == pytest.approx(problem.score(answer.point).objective, rel=1e-5)
    assert problem.score(answer.point).objective > 0.1


def test_each_step_begins_where_the_last_one_ended():
    instance = small()
    options = {"selection_steps": 2, "rho1": 0.1}
    places = [("selection", 0), ("selection", 1), ("finishing", 0), ("finishing", 1)]
    problems = [cb.subproblem(instance, step, stage=stage, seed=3, options=options) for stage, step in places]
    for problem, following in pairwise(problems):
        point = cb.backend("ipm").solve(problem, cb.Request(tol=1e-7)).point
        assert pytest.approx(point.V, abs=5e-3) == following.origin.V
    assert [problem.rho3 > 0 for problem in problems] == [False, False, True, True]
    first = cb.compare(instance, ["newton"], steps=1, seed=3, options={"rho1": 0.1}).rows[0].objective
    assert cb.backend("newton").solve(problems[0], cb.Request()).bound == pytest.approx(first, rel=2e-4)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"step": -1}, "count from 0"),
        ({"step": 1.5}, "whole number"),
        ({"stage": "finish"}, "did you mean 'finishing'"),
        ({"options": {"rho": 1}}, "unknown option 'rho'"),
        ({"stage": "feasibility", "step": 500}, "the last step of the feasibility stage"),
    ],
)
def test_what_is_no_step(keywords, words):
    with pytest.raises(cb.InputError, match=words):
        cb.subproblem(small(), **keywords)


def test_bad_input_to_the_command(cli):
    cb.save_instance("net.npz", small())
    assert "give --out" in cli("subproblem", "net.npz").err
    assert ".npz, .mat or .cbf" in cli("subproblem", "net.npz", "--out", "step.mps").err
    assert cli("subproblem", "net.npz", "--out", "net.npz").code == 2
    V = cb.subproblem(small()).origin.V
    assert "missing key 'U'" in scored(cli, "minima", V=V).err
    assert "'V' has shape" in scored(cli, "minima", V=V[1:]).err
    cb.save_instance("hungry.npz", small(e_min=1.0))
    assert cli("subproblem", "hungry.npz", "--out", "step.mat").code == 3
    assert not Path("step.mat").exists()
