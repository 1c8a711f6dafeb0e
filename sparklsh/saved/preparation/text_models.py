"""Loading a model of sentence-transformers, once a process."""

import gc
import os
from functools import cache, partial
from typing import Any

from sparklsh.errors import InputError
from sparklsh.machine import is_writable, private_folder

MISSING_EXTRA = "embedding needs the `text` extra; in sparklsh's folder, run: pip install '.[text]'"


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
