"""Cutting texts into pieces that a model reads whole, and finding what it has no tokens for."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

_SPARE_TOKENS = 4  # a piece that starts inside a word may come to a few more tokens


class Cut(NamedTuple):
    """One text, as a model sees it."""

    pieces: list[str]
    tokens: list[int]  # in each piece
    unknown: float  # the share of its characters that became the unknown token


@dataclass(frozen=True, eq=False)
class Cutter:
    tokenizer: Any  # of the `tokenizers` library, set never to truncate
    unknown_id: int | None
    room: float  # tokens of a text that the model reads

    def cut(self, texts: list[str]) -> list[Cut]:
        return list(map(self._cut, texts, self.encode(texts)))

    def encode(self, texts: list[str]) -> list[Any]:
        return self.tokenizer.encode_batch(texts, add_special_tokens=False)

    def _cut(self, text: str, encoding: Any) -> Cut:
        count, unknown = len(encoding), self.unknown_share(encoding)
        if count <= self.room:
            return Cut([text], [max(1, count)], unknown)
        firsts = np.arange(0, count, max(1, int(self.room) - _SPARE_TOKENS))
        cuts = np.array(encoding.offsets)[firsts[1:], 0].tolist()
        pieces = [text[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]
        return Cut(pieces, np.diff(firsts, append=count).tolist(), unknown)

    def unknown_share(self, encoding: Any) -> float:
        """Give the share of a text's characters that the model has no token for."""
        if not len(encoding):
            return 1.0  # the tokenizer has dropped every character
        if self.unknown_id not in encoding.ids:
            return 0.0
        lengths = np.diff(encoding.offsets).ravel()
        return float(
            lengths[np.array(encoding.ids) == self.unknown_id].sum() / max(1, lengths.sum())
        )


@cache
def cutter_of(model: Any, prompt: str) -> Cutter:
    from tokenizers import Tokenizer

    wrapper = getattr(model.tokenizer, "tokenizer", model.tokenizer)  # CLIP's also takes images
    tokenizer = Tokenizer.from_str(getattr(wrapper, "backend_tokenizer", wrapper).to_str())
    tokenizer.no_truncation()
    tokenizer.no_padding()
    prompt = prompt or model.prompts.get(model.default_prompt_name) or ""
    room = (model.max_seq_length or np.inf) - len(tokenizer.encode(prompt))
    return Cutter(tokenizer, getattr(wrapper, "unk_token_id", None), room)
