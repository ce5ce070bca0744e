"""The jobs that call each kernel of `fast` once, so that no timed solve pays for compiling or loading it."""

import numpy as np

from cranbench.problems.network import Network
from cranbench.problems.scenarios import generate
from cranbench.solvers.schemes.fast import classic
from cranbench.solvers.schemes.fast.classic.options import Options
from cranbench.solvers.schemes.unicast import Unicast

UNICAST, LINKS, DESIGN = f"{__name__}:unicast", f"{__name__}:links", f"{__name__}:design"
ANNEAL, LEAST_POWER = f"{__name__}:anneal", f"{__name__}:least_power"


def unicast() -> None:
    classic.sum_rate(Unicast.of(Network.of(generate("cell-free", rrhs=2, ius=2, iu_antennas=2))), Options(), 0.1, bool)


def links() -> None:
    network = Network.of(generate("cells", rrhs=2, ius=2, antennas=1, iu_antennas=1))
    classic.sum_rate(Unicast.of(network), Options(), 0.1, bool)


def least_power() -> None:
    from cranbench.solvers.schemes.fast.classic.least_power import design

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
