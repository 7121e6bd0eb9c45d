"""Which block, and which well, each run of a round gets. It needs no torch."""

from typing import NamedTuple

import numpy as np

from bts_red.factors.space import Condition
from bts_red.study.results import Plan
from bts_red.tables.wells import Place, Plate

_PASSES = 3


class Seat(NamedTuple):
    block: int
    condition: Condition
    place: Place | None = None


def lay_out(plan: Plan, plate: Plate | None, rng: np.random.Generator) -> list[Seat]:
    """The runs by block, and within it by well or in random order.

    Runs are dealt out like cards, so a condition's replicates fall in as many blocks as they can.
    """
    runs = [condition for condition, n in zip(plan.conditions, plan.counts) for _ in range(n)]
    dealt = [Seat(place % plan.blocks, condition) for place, condition in enumerate(runs)]
    dealt += [Seat(b, c) for b in range(plan.blocks) for c, n in plan.controls for _ in range(n)]
    seats = sorted((dealt[index] for index in rng.permutation(len(dealt))), key=lambda s: s.block)
    return seats if plate is None else _in_wells(seats, plan.blocks, plate, rng)


def _in_wells(seats: list[Seat], blocks: int, plate: Plate, rng: np.random.Generator) -> list[Seat]:
    """From random wells, swaps even out each condition over the rows, the columns and the edge.

    Empty wells count as one more condition, which spreads the others over the whole plate.
    """
    number = {c: k for k, c in enumerate(dict.fromkeys(seat.condition for seat in seats), 1)}
    held, filled = np.zeros((blocks, plate.size), dtype=int), [0] * blocks
    for block, condition, _ in seats:
        held[block, filled[block]] = number[condition]
        filled[block] += 1
    held = rng.permuted(held, axis=1)
    row, column = np.divmod(np.arange(plate.size), plate.columns)
    edge = (row % max(plate.rows - 1, 1) == 0) | (column % max(plate.columns - 1, 1) == 0)
    zones = np.stack([row, plate.rows + column, sum(plate) + edge])  # three for each well
    # The sum of count² / size is least where each zone has its share.
    weight = 1 / np.bincount(zones.ravel())[zones]
    counts = np.zeros((len(number) + 1, sum(plate) + 2), dtype=int)
    np.add.at(counts, (held[:, None], zones), 1)
    repeated = np.bincount(held.ravel()) > 1
    for _ in range(_PASSES):
        for block, well in np.argwhere(repeated[held] & (held > 0)):
            ours, theirs, here = held[block, well], held[block], zones[:, well, None]
            there = weight * (counts[ours, zones] - counts[theirs, zones] + 1)
            back = weight[:, well, None] * (counts[theirs, here] - counts[ours, here] + 1)
            change = ((there + back) * (zones != here)).sum(0)
            if change[other := change.argmin()] < -1e-12:
                for condition, sign in ((ours, 1), (theirs[other], -1)):
                    counts[condition, zones[:, other]] += sign
                    counts[condition, zones[:, well]] -= sign
                held[block, [well, other]] = held[block, [other, well]]
    conditions = list(number)
    return [
        Seat(block, conditions[held[block, well] - 1], (int(row[well]) + 1, int(column[well]) + 1))
        for block, well in np.argwhere(held).tolist()
    ]
