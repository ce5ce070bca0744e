"""What the suite says of each record, against formulas and optimisers that share no code with the schemes or bounds."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from scipy.optimize import brentq, minimize

import cranbench as cb
from cranbench.bench.suite import catalogue, origins
from cranbench.bench.suite.closed_forms import closed_form
from cranbench.problems.harvester import required_input
from tests.support import gaussian

MEMBERS = catalogue.members()


def each_member(wanted):
    return pytest.mark.parametrize("member", list(filter(wanted, MEMBERS)), ids=lambda member: member.name)


@each_member(lambda member: member.since > 1)
def test_a_new_instance_is_what_its_origin_draws(member):
    drawn, stored = origins.draw(member.origin).arrays(), member.instance().arrays()
    assert drawn.keys() == stored.keys()
    assert int(member.origin.split()[-1]) >= 5000
    assert drawn.pop("criterion", "wsr") == member.criterion
    for name, values in drawn.items():
        np.testing.assert_allclose(values, stored[name], rtol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    ("upper_bound", "formula", "kind"),
    [
        (100.01, 100.0, "exact"),
        (100.03, 100.0, "proved"),
        (101.0, None, "proved"),
        (101.1, None, "local best"),
        (150.0, 99.99, "closed form"),
        (150.0, 99.9, "local best"),
    ],
)
def test_the_kind_follows_from_the_numbers(upper_bound, formula, kind):
    member = replace(MEMBERS[0], best_known_utility=100.0, upper_bound=upper_bound, closed_form=formula)
    assert member.record_kind == kind


def least_power(instance, level):
    """The share of the budgets at which unicast to IUs of one antenna reaches a max-min rate."""
    import cvxpy as cp

    assert instance.features == {"max-min"}
    H, rrhs = instance.H[:, 0] / np.sqrt(instance.noise_access), instance.n_rrhs
    beams, root = cp.Variable(H.T.shape, complex=True), cp.Variable()
    barred = ~instance.allowed[instance.groups].repeat(instance.rrh_antennas, axis=1).T
    rules = [cp.multiply(barred, beams) == 0]
    for iu, sinr in enumerate(2 ** (level * instance.weights[instance.groups]) - 1):
        heard = H[iu] @ beams
        rules.append(cp.norm(cp.hstack([heard, np.ones(1)])) <= np.sqrt(1 + 1 / sinr) * cp.real(heard[iu]))
    for rows, budget in zip(np.arange(H.shape[1]).reshape(rrhs, -1), instance.p_rrh, strict=True):
        rules.append(cp.norm(beams[rows], "fro") <= root * np.sqrt(budget))
    return cp.Problem(cp.Minimize(root), rules).solve("CLARABEL") ** 2


@pytest.mark.slow
@each_member(lambda member: member.name in ("max-min-1", "max-min-2", "max-min-3"))
def test_an_exact_record_is_the_optimum_of_a_cone_programme(member):
    instance, record = member.instance(), member.best_known_utility
    assert member.record_kind == "exact"
    assert (
        least_power(instance, record * (1 - catalogue.EXACT))
        < 1
        < least_power(instance, record * (1 + catalogue.EXACT))
    )


def slacks(instance, clusters, points):
    """What each constraint has to spare. A row of `points` is the utility, the rates, then V and U in their budgets."""
    services, rrhs = clusters.shape
    utility, rates = points[:, :1], points[:, 1 : 1 + services]
    beams = np.ascontiguousarray(points[:, 1 + services :]).view(complex)
    V, U = np.split(beams, [services * instance.H.shape[2]], axis=1)
    V = V.reshape(len(points), services, rrhs, -1) * clusters[:, :, None]
    spare = [rates, 1 - (abs(V) ** 2).sum(axis=(1, 3))]
    V = (V * np.sqrt(instance.p_rrh)[:, None]).reshape(len(points), services, -1)
    heard = abs(V @ instance.H[:, 0].T) ** 2 / instance.noise_access
    own, groups = heard[:, instance.groups, range(instance.n_ius)], heard[:, 1:].sum(axis=1)
    spare.append(np.log2(1 + own / (1 + groups - own)) - rates[:, instance.groups])
    spare.append(np.log2(1 + heard[:, 0] / (1 + groups)) - rates[:, :1])
    spare.append(
        rates - utility * instance.weights if instance.max_min else rates @ instance.weights[:, None] - utility
    )
    if instance.n_eus:
        received = (abs(V @ instance.F[:, 0].T) ** 2).sum(axis=1)
        spare.append(received / required_input(instance.e_min, instance.harvester) - 1)
    if instance.wireless:
        spare.append(1 - (abs(U) ** 2).sum(axis=1, keepdims=True))
        at_rrhs = abs(U.reshape(len(points), rrhs, -1) @ instance.G[:, 0].T) ** 2
        at_rrhs *= instance.p_center / instance.noise_fronthaul
        wanted = at_rrhs[:, range(rrhs), range(rrhs)]
        spare.append(np.log2(1 + wanted / (1 + at_rrhs.sum(axis=1) - wanted)) - rates @ clusters)
    elif "limited" in instance.features:
        spare.append(instance.fronthaul_capacity - rates @ clusters)
    return np.hstack(spare)


def climb(instance, clusters, rng):
    """The utility at which SLSQP ends from a random start; 0 if that is infeasible."""
    entries = len(clusters) * instance.H.shape[2] + (instance.G[:, 0].size if instance.wireless else 0)
    start = np.append(np.zeros(1 + len(clusters)), rng.normal(size=2 * entries) / np.sqrt(entries))
    steps = 1e-6 * np.eye(len(start))

    def spare(point):
        return slacks(instance, clusters, point[None])[0]

    def slopes(point):
        return (slacks(instance, clusters, point + steps) - slacks(instance, clusters, point - steps)).T / 2e-6

    rule = {"type": "ineq", "fun": spare, "jac": slopes}
    end = minimize(lambda x: -x[0], start, jac=lambda _: -1e6 * steps[0], method="SLSQP", constraints=rule).x
    return end[0] if spare(end).min() > -1e-6 else 0.0


def every_choice_of_clusters(instance):
    """On limited fronthaul, a service at rate 0 costs nothing, so no cluster need be empty."""
    clusters = np.array(list(product([False, True], repeat=instance.n_rrhs)))
    tried = clusters[1:] if instance.features & {"wireless", "limited"} else clusters[[0, -1]]
    rows = [tried & row if weight else [row] for row, weight in zip(instance.allowed, instance.weights, strict=True)]
    return [np.array(each) for each in product(*rows)]


@pytest.mark.slow
@each_member(lambda member: member.family == "tiny")
def test_a_search_of_every_cluster_comes_to_a_proved_record_and_not_past_its_bound(member):
    instance, rng = member.instance(), np.random.default_rng(0)
    assert not instance.features & {"mimo", "min_rates"}
    choices = every_choice_of_clusters(instance)
    found = max(climb(instance, clusters, rng) for clusters in choices * (1 + 100 // len(choices)))
    assert found <= member.upper_bound * (1 + 1e-5)
    assert found == pytest.approx(member.best_known_utility, rel=catalogue.PROVED)


def aligned_by_iteration(instance):
    """The best WSR among the beams to which minimising the leaked interference converges."""
    H, rng, found = instance.H.reshape(3, 2, 3, 2).swapaxes(1, 2), np.random.default_rng(0), []
    others = 1 - np.eye(3)

    def quietest(heard):
        return np.linalg.eigh(np.einsum("kn,sknt,sknu->sktu", others, heard, heard.conj()))[1][..., 0]

    beams = gaussian(rng, 12, 3, 2)
    for _ in range(1000):
        filters = quietest(np.einsum("kntm,snm->sknt", H, beams))
        beams = quietest(np.einsum("kntm,skt->snkm", H.conj(), filters))
    for heard in np.einsum("kntm,snm->sknt", H, beams) * np.sqrt(instance.p_rrh[:, None] / instance.noise_access):
        noise = np.eye(2) + np.einsum("kn,knt,knu->ktu", others, heard, heard.conj())
        own = heard[range(3), range(3), :, None]
        found.append(np.log2(1 + (own.conj() * np.linalg.solve(noise, own)).sum(axis=(1, 2)).real).sum())
    return max(found)


def zero_forced(instance):
    """The best WSR over the sets of IUs, with each water level found as a root."""
    H, weights = instance.H[:, 0] * np.sqrt(instance.p_rrh / instance.noise_access), instance.weights[1:]

    def wsr(served):
        costs = np.diag(np.linalg.inv(H[served] @ H[served].conj().T)).real
        if costs.min() <= 0 or costs.max() > 1e3:
            return 0.0
        level = brentq(lambda level: np.maximum(level * weights[served] - costs, 0).sum() - 1, 0, 1e4)
        return weights[served] @ np.log2(np.maximum(level * weights[served] / costs, 1))

    return max(wsr(list(each)) for size in range(H.shape[1]) for each in combinations(range(len(H)), size + 1))


@each_member(lambda member: member.closed_form)
def test_a_closed_form_is_found_again_another_way(member):
    instance = member.instance()
    truth = {"alignment": aligned_by_iteration, "zero-forcing": zero_forced}[member.closed_form_by](instance)
    formula, solution = closed_form(member.family, instance)
    scored = cb.audit(instance, solution)
    assert formula == member.closed_form_by
    assert scored.feasible
    assert [member.closed_form, scored.wsr] == pytest.approx([truth, truth], rel=1e-6)
    assert not catalogue.beats(truth, member.best_known_utility)
    assert member.record_kind != "closed form" or member.best_known_utility == pytest.approx(truth, rel=catalogue.EXACT)
