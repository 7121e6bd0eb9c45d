"""The round of results that were told without having been asked for."""

from collections.abc import Collection, Mapping

from bts_red._words import listed
from bts_red.campaign.journal import State
from bts_red.campaign.records import Record


def rounds_for(
    state: State, new: Mapping[str, tuple[Record, int | None]], known: Collection[Record]
) -> tuple[dict[str, int], list[str]]:
    """For each `new` record, which may name its round, that round; and a note.

    They join the last round. But a block whose name that round already has is another block, such
    as the next day's plate 1, unless the table also holds `known` results of it.
    """
    last, rounds = state.last_round()[0], {}
    same = {record.block: record.round for record in known if record.block is not None}
    taken = {record.block for record in state.records if record.round == last} - {None}
    unplaced = [r for r, number in new.values() if number is None and r.block not in same]
    clashes = list(dict.fromkeys(str(r.block) for r in unplaced if r.block in taken))
    for record, number in new.values():
        own = same.get(record.block or "", last + bool(clashes))
        rounds[record.id] = own if number is None else number
    notes = [
        f"Round {last} already has a {state.design.block} {listed(clashes, 6, ', ')}. These "
        f"results are kept apart from it, as round {last + 1}. A column 'round' that holds {last} "
        "would say that they belong to it."
    ]
    return rounds, notes * bool(clashes)
