"""A network and a choice, as the compiled estimate reads them."""

from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.schemes.fast.beams.packing import table_for

SEEN = 2048
"""How many estimates a walk remembers. It tries the neighbours of a good choice many times over."""


class Model(NamedTuple):
    """J services, the broadcast first, on a shortlist of n RRHs."""

    channel: Array  # (K, T, n, M), each IU's rows turned to its modes, the strongest first
    members: Array  # (J + 1,) where each group's IUs begin; the broadcast's range is empty
    weights: Array  # (J,)
    floors: Array  # (J,) the minimum rates
    required: Array  # (J,) the services that must be served
    rate_term: int
    candidates: Array  # (J, width) the RRHs that each service may use, the likeliest first
    lengths: Array  # (J,) how many of them there are
    gains: Array  # (n, d_f) wireless: the geometric mean of an RRH's 1, 2, … strongest gains. Wired: (n, 1) capacities
    alone: Array  # like `gains`: the rate of so many streams at an equal share of the centre's power
    center: int  # its antennas, or 0 if the fronthaul is wired
    reach: Array  # (Q, n) the amplitude that each RRH can give each EU, relative to its demand
    spare: Array  # (Q,) the same from the RRHs of a broadcast that carries no data
    most_streams: int
    power: float  # what a service can count on from each RRH
    interference: float  # the share of the interference that counts


class State(NamedTuple):
    """A choice. A service without streams is not served."""

    rrhs: Array  # (J, width) each cluster, in its first `sizes` entries
    sizes: Array  # (J,)
    streams: Array  # (J,)
    air: Array  # (2, J) each service's air rate, or −1 if out of date; and what each group shares with the broadcast
    users: Array  # (2, K) each IU's power in the uplink; and the power that it needs for an SNR of 1
    rates: Array  # (J,) written: what each service delivers
    fronthaul_streams: Array  # (n,) written: each RRH's fronthaul streams


class Scratch(NamedTuple):
    rows: Array  # (KT, a cluster's antennas)
    root: Array  # square, of a cluster's antennas
    gram: Array  # (T, T)
    loads: Array  # (n + J, J) the rows of the linear programme
    numbers: Array  # (10, n + J)
    indices: Array  # (2, n + J)
    table: Array
    seen: Array  # (2, SEEN) the keys of some choices, and their worths


def empty_state(model: Model) -> State:
    """Nobody is served, and each cluster would begin with its likeliest RRHs."""
    users, _, rrhs, _ = model.channel.shape
    services = len(model.weights)
    return State(
        rrhs=model.candidates.copy(),
        sizes=np.zeros(services, np.int64),
        streams=np.zeros(services, np.int64),
        air=np.zeros((2, services)),
        users=np.full((2, users), 0.2),
        rates=np.zeros(services),
        fronthaul_streams=np.ones(rrhs, np.int64),
    )


def scratch_for(model: Model) -> Scratch:
    users, height, rrhs, antennas = model.channel.shape
    services = len(model.weights)
    width = int(model.lengths.max()) * antennas
    rows = rrhs + services
    return Scratch(
        rows=np.empty((users * height, width), complex),
        root=np.empty((width, width), complex),
        gram=np.empty((height, height), complex),
        loads=np.empty((rows, services)),
        numbers=np.empty((10, rows)),
        indices=np.empty((2, rows), np.int64),
        table=table_for(services, rows),
        seen=np.empty((2, SEEN)),
    )
