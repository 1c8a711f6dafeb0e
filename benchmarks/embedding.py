"""Text as vectors: WordLlama's, whose package has its weights, MiniLM's, and DistilGPT2's."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy import sparse

from sparklsh.arrays import Array, spans
from sparklsh.model.rows.blocks import unit_rows

_LAYERS = 3  # of six, for the states in the middle of the model
_CONTEXTS_A_BATCH = 8  # their activations then stay in a core's cache


def wordllama(texts: list[str], normalise: bool = True) -> Array:
    """(n, 256) sums of token vectors."""
    from safetensors.numpy import load_file
    from tokenizers import Tokenizer

    spec = find_spec("wordllama")
    if spec is None or not spec.submodule_search_locations:
        raise SystemExit("run: pip install --no-deps wordllama")
    home = Path(spec.submodule_search_locations[0])
    tokenizer = Tokenizer.from_file(str(home / "tokenizers/l2_supercat_tokenizer_config.json"))
    weights = load_file(home / "weights/l2_supercat_256.safetensors")
    (vectors,) = (table.astype(np.float32) for table in weights.values())
    rows = np.empty((len(texts), vectors.shape[1]), np.float32)
    for span in spans(len(texts), 1 << 15):
        encoded = [
            each.ids for each in tokenizer.encode_batch(texts[span], add_special_tokens=False)
        ]
        owners = np.repeat(np.arange(len(encoded)), list(map(len, encoded)))
        entries = np.ones(len(owners), np.float32), (owners, np.concatenate(encoded))
        sums = sparse.csr_array(entries, (len(encoded), len(vectors))) @ vectors
        rows[span] = unit_rows(sums) if normalise else sums
    return rows


def minilm(texts: list[str]) -> Array:
    """(n, 384) unit rows."""
    from sentence_transformers import SentenceTransformer

    model = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
    return np.asarray(model.encode(texts, batch_size=128, normalize_embeddings=True))


def distilgpt2(texts: list[str], tokens: int) -> Array:
    """(n * tokens, 768) hidden states, of the first tokens of each text."""
    import torch
    from transformers import AutoModel, AutoTokenizer

    name = "distilbert/distilgpt2"
    model = AutoModel.from_pretrained(name)
    model.h = model.h[:_LAYERS]
    model.ln_f = torch.nn.Identity()  # it follows the last layer, not a middle one
    encode = AutoTokenizer.from_pretrained(name)
    ids = encode(texts, truncation=True, max_length=tokens, return_tensors="pt").input_ids
    states = np.empty((len(texts), tokens, model.config.n_embd), np.float32)
    with torch.inference_mode():
        for span in spans(len(texts), _CONTEXTS_A_BATCH):
            states[span] = model(ids[span], use_cache=False).last_hidden_state.numpy()
    return states.reshape(-1, states.shape[2])
