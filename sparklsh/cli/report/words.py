"""Find the words that set each cluster's texts apart."""

import html
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from icu4py.breakers import WordBreaker
from scipy import sparse

from sparklsh.arrays import Array, order_by, runs

_LEAST_LIFT = 1.5  # a word must be so much commoner in a cluster than overall; less may be chance
_LONGEST_WORD = 40  # anything of more letters is a code or an address
_LONGEST_PARTICLE = 3  # Korean joins up to so many syllables to the end of a word
_HAN = re.compile("[\u3400-\u9fff]")  # one of these is a word
_HANGUL = re.compile("[\uac00-\ud7a3]+")
_MARKUP = re.compile(r"(?is)<(script|style)\b.*?(?:</\1>|$)|<!--.*?-->|</?[a-z!][^<>]*(?:>|$)")
_LINK = re.compile(r"(?i)\b(?:[a-z]+://|www\.)\S+|\b[\w-]+(?:\.[\w-]+)*\.[a-z]{2,}/\S*")
# These follow the form of a sentence, which a cluster's texts often share, and not its subject.
FUNCTION_WORDS = frozenset(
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
    """Split a text into words, without its links or markup. ICU needs no spaces for that."""
    text = html.unescape(html.unescape(_MARKUP.sub(" ", text)))  # feeds often escape twice
    text = _LINK.sub(" ", text)
    found = set()
    for word in WordBreaker(text.lower().replace("\u2019", "'"), "und"):
        is_word = word[0].isalpha() and (1 < len(word) <= _LONGEST_WORD or _HAN.match(word))
        stem, mark, ending = word.partition("'")
        if is_word and stem not in FUNCTION_WORDS and not (mark and ending == "t"):
            found.add(word)
            if _HANGUL.fullmatch(word):
                shortest_stem = max(2, len(word) - _LONGEST_PARTICLE)
                found.update(word[:end] for end in range(shortest_stem, len(word)))
    return found


class Vocabulary(NamedTuple):
    """Holds each cluster's words, the best first."""

    distinctive: dict[int, list[str]]  # words that many of its texts have, and few of all rows
    common: dict[int, list[str]]  # words that most of its texts have, whatever the others do


def vocabulary(
    labels: Array, texts: Iterable[str], sizes: Array, distinctive: int, common: int
) -> Vocabulary:
    """Choose so many words of each kind from texts with these labels (n,), of clusters (k,)."""
    bags = [sorted(words_of(text)) for text in texts]
    every_word = np.array([word for bag in bags for word in bag], object)
    numbers, words = pd.factorize(every_word, sort=True)
    owners = np.repeat(labels, list(map(len, bags)))
    sampled = np.bincount(labels, minlength=len(sizes))
    # uses[cluster, word] is the number of the cluster's texts that have the word.
    uses = sparse.coo_array((np.ones(len(owners)), (owners, numbers)), (len(sizes), len(words)))
    uses.sum_duplicates()
    shares = uses.data / sampled[uses.row]
    overall = np.bincount(uses.col, shares * sizes[uses.row], len(words)) / sizes.sum()
    lifts = shares / np.maximum(overall[uses.col], 1e-300)
    is_most = 2 * sizes[uses.row] > sizes.sum()  # then none of its words can stand out
    kept = (uses.data >= np.minimum(2, sampled[uses.row])) & ((lifts >= _LEAST_LIFT) | is_most)
    lengths = np.fromiter(map(len, words), int, len(words))[uses.col]
    # The score is share x log(lift), which is the word's term in a Kullback-Leibler divergence.
    order = np.lexsort((-lengths, -shares, -np.round(shares * np.log(lifts), 9)))
    order = order[kept[order]]
    order = order[order_by(uses.row[order])]
    by_use = np.lexsort((-uses.data, uses.row))
    return Vocabulary(
        {c: _unlike(words[uses.col[order[r]]], distinctive) for c, r in runs(uses.row[order])},
        {c: words[uses.col[by_use[r][:common]]].tolist() for c, r in runs(uses.row[by_use])},
    )


def _unlike(ranked: Iterable[str], count: int) -> list[str]:
    """Take the first so many words of which none is a form of another, as cards is of card."""
    chosen: list[str] = []
    for word in ranked:
        alike = (other for other in chosen if abs(len(word) - len(other)) <= _LONGEST_PARTICLE)
        if not any(word.startswith(other) or other.startswith(word) for other in alike):
            chosen.append(word)
        if len(chosen) == count:
            break
    return chosen
