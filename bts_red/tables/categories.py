"""The names of categories: spellings that are one name, and names that nearly match."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations

from bts_red._words import counted, listed
from bts_red.tables.cells import fold

# Shorter names, such as "KCl" and "HCl", often differ in one letter on purpose.
_FEWEST_LETTERS = 4
# A longer text is a remark and not a name, and the cost of comparing it grows with its square.
_MOST_LETTERS = 60
# Punctuation that carries no meaning. A sign, as in "N+" or "-N", and a mark between digits do.
_PUNCTUATION = re.compile(r"(?<!\d)[\s._,;:]|[\s._,;:](?!\d)|(?<=\w)-(?=\w)|[!?\"`()]")


def usual_spellings(name: str, texts: Sequence[str]) -> tuple[list[str], list[str]]:
    """Give each category its most frequent spelling, among those that differ only in case.

    Args:
        name: The column, for messages.
        texts: Each row's category.

    Returns:
        Each row's category in that spelling, and notes on what was joined or looks mistyped.
    """
    counts, spellings = Counter(texts), defaultdict(list)
    for text, _ in counts.most_common():
        spellings[fold(text)].append(text)
    usual = {text: spellings[fold(text)][0] for text in counts}
    notes = [f"{name}: read {s} as one category." for s in spellings.values() if len(s) > 1]
    categories = [usual[text] for text in texts]
    return categories, notes + near_match_warnings(name, categories)


def near_match_warnings(name: str, texts: Sequence[str]) -> list[str]:
    """A warning if some of the `texts` in the column `name` look like misspellings of others."""
    counts = Counter(filter(None, texts))
    pairs = [
        " and ".join(f"{text!r} ({counted(counts[text], 'row')})" for text in pair)
        for pair in _near_matches(counts)
    ]
    if not pairs:
        return []
    return [
        f"Warning: in {name!r}, names nearly match: {listed(pairs)}. They were kept apart. If they "
        "mean the same, spell them alike."
    ]


def _near_matches(counts: Counter[str]) -> Iterator[tuple[str, str]]:
    """Pairs that differ only in punctuation or accents, or else by one typing error."""
    alike = defaultdict(list)
    for text, _ in counts.most_common():
        alike[_bare(text) or text].append(text)
    for usual, *others in alike.values():
        yield from ((usual, other) for other in others)
    # Two names that are one edit apart become equal when each loses at most one letter.
    shortened = defaultdict(list)
    for bare, (text, *_) in alike.items():
        if _FEWEST_LETTERS <= len(bare) <= _MOST_LETTERS:
            cuts = [bare[:i] + bare[i + 1 :] for i, letter in enumerate(bare) if letter.isalpha()]
            for form in dict.fromkeys([bare, *cuts]):
                shortened[form].append(text)
    pairs = dict.fromkeys(pair for group in shortened.values() for pair in combinations(group, 2))
    for usual, rare in pairs:
        # Real neighbours, such as nitrate and nitrite, tend to be run about equally often.
        if 2 * counts[rare] <= counts[usual] and _codes(usual) == _codes(rare):
            yield usual, rare


def _bare(text: str) -> str:
    """Without case, accents and punctuation, and with 0 for a letter O that follows a digit."""
    letters = unicodedata.normalize("NFKD", fold(text))
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    # A hyphen or a space between digits separates two numbers, as in "1-11" and "11-1".
    plain = re.sub(r"(?<=\d)[-\s_](?=\d)", "/", plain)
    return re.sub(r"(?<=\d)o", "0", _PUNCTUATION.sub("", plain))


def _codes(text: str) -> list[str]:
    """The parts in which one letter makes another name, as in "line B", "lineB" or "mix 2b"."""
    words = re.findall(r"[^\W\d_]+|\d+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text))
    return [fold(word) for word in words if len(word) < _FEWEST_LETTERS or word.isdigit()]
