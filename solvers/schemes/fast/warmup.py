"""The jobs that call each kernel of `fast` once, so that no timed solve pays for compiling or loading it."""

import numpy as np

from cranbench.problems.network import Network
from cranbench.problems.scenarios import generate
from cranbench.solvers.schemes.unicast import Unicast

UNICAST, DESIGN, ANNEAL, LEAST_POWER = (f"{__name__}:{job}" for job in ("unicast", "design", "anneal", "least_power"))


def unicast() -> None:
    from cranbench.solvers.schemes.fast.dual.design import UnicastDesign

    UnicastDesign(Unicast.of(Network.of(generate("cell-free", rrhs=2, ius=2, iu_antennas=2)))).optimise(0.1, bool)


def least_power() -> None:
    from cranbench.solvers.schemes.fast.dual.least_power import design

    design(Unicast.of(Network.of(generate("loaded", ius=2, min_rates=1))), 0.1)


def design() -> None:
    from cranbench.solvers.schemes.fast.beams.design import Design
    from cranbench.solvers.schemes.fast.choice import Choice

    network = Network.of(generate(rrhs=2, ius=2, groups=2, eus=0))
    toy = Design(network, Choice.everything(network, muted=True), np.random.default_rng(0))
    toy.advance(0.1)
    toy.point()


def anneal() -> None:
    from cranbench.solvers.schemes.fast.choices.proposals import Proposals

    Proposals(Network.of(generate(rrhs=2, ius=2, groups=2, eus=1)), np.random.default_rng(0)).annealed(1)
