"""Lists of names in options, where a comma may also be part of a name."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from bts_red.cli.speech import say
from bts_red.tables.cells import fold, label
from bts_red.tables.files import first_rows

Header = Mapping[str, str]  # each name in a row of cells, by its `_key`


def whole_names(
    lists: Sequence[Sequence[str]], file: Path, options: Mapping[str, Any]
) -> list[list[str]]:
    """The `lists`, `rejoined` by the headers of a file of results and of its layout.

    Args:
        lists: The value of each option that lists names.
        file: The file of results.
        options: The command's options, with `sheet`, `encoding` and `layout`.
    """
    if all(len(group) < 2 for names in lists for group in _groups(names)):
        return [list(names) for names in lists]
    parts = [name for names in lists for name in names]
    rows = first_rows(file, parts, options["sheet"], options["encoding"])
    if options["layout"] is not None:
        rows += first_rows(options["layout"], parts)
    return rejoined(lists, rows)


def rejoined(lists: Sequence[Sequence[str]], rows: Iterable[Sequence[Any]]) -> list[list[str]]:
    """Put together the parts of each name that a header has whole, such as "temp, C".

    Args:
        lists: The value of each option that lists names, split at its commas.
        rows: Rows of cells that may be headers. Those that hold the most of the names come first,
            so that a title such as "pH, salt" does not outweigh the header below it.

    Returns:
        Each option's names.
    """
    groups = [group for names in lists for group in _groups(names)]
    firsts = {_key(name).partition(",")[0] for group in groups for name in group}
    headers = [{_key(cell): label(cell) for cell in row if label(cell)} for row in rows]
    headers = [h for h in headers if any(key.partition(",")[0] in firsts for key in h)]

    def weight(header: Header) -> tuple[int, int]:
        found = [{i for span, _ in _spans(group, header) for i in span} for group in groups]
        return sum(map(len, found)), len(header)

    headers.sort(key=weight, reverse=True)
    return [[name for g in _groups(names) for name in _joined(g, headers)] for names in lists]


def _groups(names: Sequence[str]) -> list[list[str]]:
    """The names from each use of an option. Only those from one use can be parts of one name."""
    return getattr(names, "groups", [[name] for name in names])


def _joined(group: Sequence[str], headers: Sequence[Header]) -> list[str]:
    """Each part goes to the longest name that has it, in the first of the `headers` with one."""
    names, settled = dict(enumerate(group)), set[int]()
    for header in headers:
        for span, name in _spans(group, header):
            if settled.isdisjoint(span):
                settled.update(span)
                if len(span) > 1:
                    parts = [names.pop(index) for index in span]
                    names[span.start] = name
                    if all(_key(part) in header for part in parts):
                        say([f"Read {name!r} as one column. To list its parts, repeat the option."])
    return [names[index] for index in sorted(names)]


def _spans(group: Sequence[str], header: Header) -> Iterator[tuple[range, str]]:
    """The indices of each run of parts that spells a name in the `header`, the longest first."""
    keys = list(map(_key, group))
    for size in sorted({1, *(n for key in header for n in range(2, key.count(",") + 2))})[::-1]:
        for start in range(len(keys) - size + 1):
            if (key := ",".join(keys[start : start + size])) in header:
                yield range(start, start + size), header[key]


def _key(name: Any) -> str:
    """The form in which two spellings of a name are equal, whatever spaces its commas have."""
    return ",".join(part.strip() for part in fold(name).split(","))
