"""How texts become unit vectors: which model, with which prompt, and how long texts are read."""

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
from sparklsh.saved.preparation.pieces import cutter_of

# Apache-2.0, 90 MB, and some hundreds of short English texts a second on one core.
DEFAULT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"

_KNOWN_TEXT = "A short sentence by which a model is known again. 12, 34."
_SAME_MODEL = 0.9999  # cosine of its two embeddings; other hardware changes only the last digits
TEXTS_AT_ONCE = 1024  # enough for the model to sort by length, and few enough for their tokens
MISSING_EXTRA = "embedding needs the `text` extra; in sparklsh's folder, run: pip install '.[text]'"
SEPARATOR = "\n"  # between the columns of one text
# Any character but white space. They are listed, since Java and Python mean different ones by \s.
FILLED = r"[^\t-\r \u00a0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]"


class Embedded(NamedTuple):
    """An entry for each text."""

    vectors: Array
    unknown: Array  # the share of its characters that the model has no token for
    is_long: Array  # whether it is longer than the model reads


@dataclass(frozen=True)
class Embedder:
    model: str  # a name on the Hugging Face Hub, or a folder
    signature: list[float] | None = None  # its embedding of the known text
    prompt: str = ""
    in_pieces: bool = True  # otherwise only the start of a long text is read

    @staticmethod
    def located(model: str | None) -> str:
        """A model's name as it is saved: a folder by its whole path."""
        return os.path.abspath(model) if model and os.path.isdir(model) else model or DEFAULT_MODEL

    @property
    def title(self) -> str:
        return self.model + f" and the prompt {self.prompt!r}" * bool(self.prompt)

    def is_like(self, other: "Embedder") -> bool:
        """Whether two embedders that have run give vectors that can be compared."""
        return self.prompt == other.prompt and are_alike(self.signature, other.signature)

    def signed(self, device: str) -> Array:
        """The model's embedding of the known text. Raises if another one was expected."""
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
            np.empty((count, width), np.float32), np.empty(count), np.empty(count, bool)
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


@cache
def load_model(name: str, device: str) -> Any:
    """The model in float32, whatever it was saved in."""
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
    """A place for downloads, if Hugging Face's own cannot be written, as on YARN."""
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
