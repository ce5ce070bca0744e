"""The jobs that call each kernel of `fast` once, so that no timed solve pays for compiling or loading it."""

import numpy as np

from cranbench.problems.network import Network
from cranbench.problems.scenarios import generate
from cranbench.solvers.schemes.unicast import Unicast


def unicast() -> None:
    from cranbench.solvers.schemes.ascent.unicast import UnicastDesign

    UnicastDesign(Unicast.of(Network.of(generate("cell-free", rrhs=2, ius=2, iu_antennas=2)))).optimise(0.1, bool)


def design() -> None:
    from cranbench.solvers.schemes.ascent.choice import Choice
    from cranbench.solvers.schemes.ascent.design import Design

    network = Network.of(generate(rrhs=2, ius=2, groups=2, eus=0))
    toy = Design(network, Choice.everything(network, muted=True), np.random.default_rng(0))
    toy.advance(0.1)
    toy.point()


def anneal() -> None:
    from cranbench.solvers.schemes.clusters.proposals import Proposals

    Proposals(Network.of(generate(rrhs=2, ius=2, groups=2, eus=1)), np.random.default_rng(0)).annealed(1)
