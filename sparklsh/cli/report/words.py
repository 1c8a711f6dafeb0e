"""The words that set each cluster's texts apart."""

import html
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from icu4py.breakers import WordBreaker
from scipy import sparse

from sparklsh.arrays import Array, order_by, runs

_LEAST_LIFT = 1.5  # times as common in the cluster as in all texts; less may be chance
_LONGEST_WORD = 40  # letters; anything longer is a code or an address
_LONGEST_PARTICLE = 3  # syllables that Korean joins to the end of a word
_HAN = re.compile("[\u3400-\u9fff]")  # one of these is a word
_HANGUL = re.compile("[\uac00-\ud7a3]+")
_MARKUP = re.compile(r"(?is)<(script|style)\b.*?(?:</\1>|$)|<!--.*?-->|</?[a-z!][^<>]*(?:>|$)")
_LINK = re.compile(r"(?i)\b(?:[a-z]+://|www\.)\S+|\b[\w-]+(?:\.[\w-]+)*\.[a-z]{2,}/\S*")
# These follow the form of a sentence, which a cluster's texts often share, and not its subject.
_FUNCTION_WORDS = frozenset(
    """
    a about after again all also am an and any anything are as at be because been before being both
    but by can cannot could did do does doing for from get got had has have having he her here hers
    him his how i if in into is it its just let may me might mine more most much must my myself need
    no nor not of off on once only or other our ours out please shall she should so some something
    still such than that the their theirs them then there these they this those to too until up us
    very want was we were what when where whether which while who whom whose why will with would yet
    you your yours
    """.split()  # noqa: SIM905
)


def words_of(text: str) -> set[str]:
    """A text's words as ICU splits them, also in scripts without spaces. No links or markup."""
    text = html.unescape(html.unescape(_MARKUP.sub(" ", text)))  # feeds often escape twice
    text = _LINK.sub(" ", text)
    found = set()
    for word in WordBreaker(text.lower().replace("\u2019", "'"), "und"):
        is_word = word[0].isalpha() and (1 < len(word) <= _LONGEST_WORD or _HAN.match(word))
        stem, mark, ending = word.partition("'")
        if is_word and stem not in _FUNCTION_WORDS and not (mark and ending == "t"):
            found.add(word)
            if _HANGUL.fullmatch(word):
                found.update(
                    word[:end] for end in range(max(2, len(word) - _LONGEST_PARTICLE), len(word))
                )
    return found


class Vocabulary(NamedTuple):
    """Words by cluster, the best first."""

    distinctive: dict[int, list[str]]  # that many of its texts have, and few of all rows
    common: dict[int, list[str]]  # that most of its texts have, whatever the others do


def vocabulary(
    labels: Array, texts: Iterable[str], sizes: Array, distinctive: int, common: int
) -> Vocabulary:
    """So many words of each kind, from some texts of each cluster."""
    bags = [sorted(words_of(text)) for text in texts]
    numbers, words = pd.factorize(
        np.array([word for bag in bags for word in bag], object), sort=True
    )
    owners, sampled = (
        np.repeat(labels, list(map(len, bags))),
        np.bincount(labels, minlength=len(sizes)),
    )
    uses = sparse.coo_array((np.ones(len(owners)), (owners, numbers)), (len(sizes), len(words)))
    uses.sum_duplicates()
    shares = uses.data / sampled[uses.row]
    overall = np.bincount(uses.col, shares * sizes[uses.row], len(words)) / sizes.sum()
    lifts = shares / np.maximum(overall[uses.col], 1e-300)
    is_most = 2 * sizes[uses.row] > sizes.sum()  # then none of its words can stand out
    kept = (uses.data >= np.minimum(2, sampled[uses.row])) & ((lifts >= _LEAST_LIFT) | is_most)
    lengths = np.fromiter(map(len, words), int, len(words))[uses.col]
    order = np.lexsort((-lengths, -shares, -np.round(shares * np.log(lifts), 9)))
    order = order[kept[order]]
    order = order[order_by(uses.row[order])]
    by_use = np.lexsort((-uses.data, uses.row))
    return Vocabulary(
        {c: _unlike(words[uses.col[order[r]]], distinctive) for c, r in runs(uses.row[order])},
        {c: words[uses.col[by_use[r][:common]]].tolist() for c, r in runs(uses.row[by_use])},
    )


def _unlike(ranked: Iterable[str], count: int) -> list[str]:
    """The first so many, of which none is the start of another: not both card and cards."""
    chosen: list[str] = []
    for word in ranked:
        if not any(
            abs(len(word) - len(other)) <= _LONGEST_PARTICLE
            and (word.startswith(other) or other.startswith(word))
            for other in chosen
        ):
            chosen.append(word)
        if len(chosen) == count:
            break
    return chosen
