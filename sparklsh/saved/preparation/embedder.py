"""Turns texts into unit vectors with a model of sentence-transformers.

A table's cells are joined into one text. `Embedder` cuts a long text into pieces that the model
reads whole, and averages their embeddings. The loading of models comes last.
"""

import gc
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparklsh.arrays import Array, spans
from sparklsh.errors import InputError
from sparklsh.machine import is_writable, private_folder
from sparklsh.model.rows.blocks import unit_rows

# Apache-2.0, 90 MB, and some hundreds of short English texts a second on one core.
DEFAULT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
MISSING_EXTRA = "embedding needs the `text` extra; in sparklsh's folder, run: pip install '.[text]'"
SEPARATOR = "\n"  # between the columns of one text
# Any character but white space. They are listed, since Java and Python mean different ones by \s.
FILLED = r"[^\t-\r \u00a0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]"
TEXTS_AT_ONCE = 1024  # enough for the model to sort by length, and few enough for their tokens
# A model's embedding of this text is its signature.
_KNOWN_TEXT = "A short sentence by which a model is known again. 12, 34."
_SAME_MODEL = 0.9999  # one model's embeddings of a text have this cosine, even on other hardware
_SPARE_TOKENS = 4  # a piece that starts inside a word may come to a few more tokens


def joined_texts(columns: Sequence[Iterable[Any]]) -> list[str | None]:
    """Join each row's cells, leaving out the blank ones. Gives None where all are blank."""
    rows = zip(*columns, strict=True)
    return [SEPARATOR.join(filter(_is_filled, cells)) or None for cells in rows]


def _is_filled(cell: Any) -> bool:
    if isinstance(cell, str):
        return re.search(FILLED, cell) is not None
    if pd.isna(cell) is not True:
        raise InputError(f"the model takes texts, and {cell!r} is none")
    return False


class Embedded(NamedTuple):
    """Holds what embedding n texts gives."""

    vectors: Array  # (n, d)
    unknown: Array  # (n,) the share of a text's characters that the model has no token for
    is_long: Array  # (n,) whether a text is longer than the model reads


@dataclass(frozen=True)
class Embedder:
    """Says which model embeds the texts, and how. A fitted model saves this."""

    model: str  # a name on the Hugging Face Hub, or a folder
    signature: list[float] | None = None  # its embedding of _KNOWN_TEXT, once it has run
    prompt: str = ""
    in_pieces: bool = True  # otherwise only the start of a long text is read

    @staticmethod
    def located(model: str | None) -> str:
        """Return a model's name as it is saved. A folder is named by its whole path."""
        if not model:
            return DEFAULT_MODEL
        return os.path.abspath(model) if os.path.isdir(model) else model

    @property
    def title(self) -> str:
        return f"{self.model} and the prompt {self.prompt!r}" if self.prompt else self.model

    def is_like(self, other: "Embedder") -> bool:
        """Say whether two embedders that have run give vectors that can be compared."""
        return self.prompt == other.prompt and are_alike(self.signature, other.signature)

    def signed(self, device: str) -> Array:
        """Load the model and return its (d,) signature. Raises if another one was expected."""
        found = _signature(load_model(self.model, device))
        if self.signature and not are_alike(self.signature, found):
            raise InputError(
                f"the embedding model {self.model} has changed since the clusters were fitted. "
                "Name a copy of the earlier one with --embedding-model, or fit afresh"
            )
        return found

    def embed(self, texts: list[str], device: str = "cpu") -> Embedded:
        width, count = len(self.signed(device)), len(texts)
        found = Embedded(
            vectors=np.empty((count, width), np.float32),
            unknown=np.empty(count),
            is_long=np.empty(count, bool),
        )
        for span in spans(count, TEXTS_AT_ONCE):
            part = self._embed(load_model(self.model, device), texts[span])
            for whole, values in zip(found, part, strict=True):
                whole[span] = values
        return found

    def _embed(self, model: Any, texts: list[str]) -> Embedded:
        cuts = cutter_of(model, self.prompt).cut(texts)
        counts = np.array([len(cut.pieces) for cut in cuts])
        if self.in_pieces:
            vectors = _encode(model, [piece for cut in cuts for piece in cut.pieces], self.prompt)
            vectors *= np.concatenate([cut.tokens for cut in cuts])[:, None]
            vectors = unit_rows(np.add.reduceat(vectors, np.cumsum(counts) - counts))
        else:
            vectors = _encode(model, texts, self.prompt)
        return Embedded(vectors, np.array([cut.unknown for cut in cuts]), counts > 1)


def are_alike(first: Array | list[float] | None, second: Array | list[float] | None) -> bool:
    """Say whether two embeddings of one text can have come from one model."""
    if first is None or second is None or len(first) != len(second):
        return False
    units = unit_rows(np.array([first, second]))
    return bool(units[0] @ units[1] >= _SAME_MODEL)


@cache
def _signature(model: Any) -> Array:
    return _encode(model, [_KNOWN_TEXT], "")[0]


def _encode(model: Any, texts: list[str], prompt: str) -> Array:
    options = {"normalize_embeddings": True, "show_progress_bar": False}
    # A model that also reads images or sound would open a bare string that is a URL or a path.
    inputs = texts if model.modalities == ["text"] else [{"text": text} for text in texts]
    return np.asarray(model.encode(inputs, prompt=prompt or None, **options), np.float32)


class Cut(NamedTuple):
    """Holds one text, cut into pieces that a model reads whole."""

    pieces: list[str]
    tokens: list[int]  # in each piece
    unknown: float  # the share of its characters that became the unknown token


@dataclass(frozen=True, eq=False)
class Cutter:
    """Cuts texts by a model's tokens, and finds what the model has no tokens for."""

    tokenizer: Any  # of the `tokenizers` library, set never to truncate
    unknown_id: int | None
    room: float  # how many of a text's tokens the model reads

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
        is_unknown = np.array(encoding.ids) == self.unknown_id
        return float(lengths[is_unknown].sum() / max(1, lengths.sum()))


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


@cache
def load_model(name: str, device: str) -> Any:
    """Load a model in float32, whatever it was saved in, once for each process."""
    try:
        from sentence_transformers import SentenceTransformer
    except ImportError:
        raise InputError(f"{MISSING_EXTRA}, for the executors' Python too") from None

    load = partial(SentenceTransformer, name, device=device, trust_remote_code=False)
    spare = _spare_folder()
    try:
        try:
            model = load()  # a folder that cannot be written may still hold the model
        except Exception:
            if spare is None:
                raise
            model = load(cache_folder=spare)
    except Exception as error:  # the hub, the file system and PyTorch each have their own
        raise _refusal(name, " ".join(str(error).split())) from None
    gc.freeze()  # or Spark's collection after each task would go through all of PyTorch
    return model.float()


def _spare_folder() -> str | None:
    """Find a place for downloads, if Hugging Face's own cannot be written, as on YARN."""
    from huggingface_hub import constants

    if is_writable(constants.HF_HUB_CACHE) or (folder := private_folder("models")) is None:
        return None
    os.environ.setdefault("HF_XET_CACHE", str(folder / "xet"))
    if not os.access(constants.HF_TOKEN_PATH, os.R_OK):  # or the search for a token would fail
        constants.HF_TOKEN_PATH = str(folder / "token")
    return str(folder)


def _refusal(name: str, cause: str) -> InputError:
    if "trust_remote_code" in cause:
        return InputError(
            f"the embedding model {name} brings code of its own, which sparklsh never runs; "
            "choose another with --embedding-model"
        )
    return InputError(
        f"cannot load the embedding model {name} ({cause[:160]}). Check its name. Without a "
        f"network, run `hf download {name} --local-dir FOLDER` elsewhere, copy that folder "
        "to every executor, and pass --embedding-model FOLDER"
    )
