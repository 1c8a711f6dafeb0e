"""The guide's commands, and other uses of a real embedding model."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pydoc_data.topics import topics as PYTHON_MANUAL

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from sparklsh.cli.main import main
from sparklsh.saved.migrations import format3
from sparklsh.saved.preparation.embedder import DEFAULT_MODEL, Embedder
from sparklsh.saved.preparation.stored import digest, vectors_of
from sparklsh.spark.jobs.embedding import embedded, embedding_column
from tests.helpers import ROOT, summary_of

GUIDE = (ROOT / "docs/guide.md").read_text().partition("## Segments of a table")[0]
MARKUP = '<img src=x onerror="document.title=`run`"></script><b>bold</b>'
SUBJECTS = {
    "parcel": ["my parcel has not arrived", "the courier lost my parcel", "the parcel is late"],
    "password": ["I forgot my password", "my password is refused", "reset my password"],
    "lasagne": ["a recipe for lasagne", "how long to bake lasagne", f"cheese for lasagne {MARKUP}"],
}
FRAMES = ["{}", "Hello, {}.", "{} - please help", "Question: {}?", "Sorry, but {}", "{}, thanks"]
TEXTS = [frame.format(text) for texts in SUBJECTS.values() for text in texts for frame in FRAMES]
LABELS = np.arange(len(TEXTS)) // 18


@pytest.fixture(scope="module")
def folder(spark, tmp_path_factory):
    """In which the guide's commands have run."""
    folder = tmp_path_factory.mktemp("guide")
    pd.DataFrame({"text": [*TEXTS, TEXTS[0]]}).to_csv(folder / "questions.csv", index=False)
    pd.DataFrame({"text": [TEXTS[20], "the moons of Saturn"]}).to_csv(
        folder / "today.csv", index=False
    )
    commands = [shlex.split(line) for line in re.findall(r"(?m)^sparklsh (.*)", GUIDE)]
    assert len(commands) == 9
    for words in commands:
        is_path = re.compile(
            r".*\.csv|(topics|labelled|three|unique|new|similar|matched|week-2|curated)(/.*)?"
        ).fullmatch
        assert main([str(folder / word) if is_path(word) else word for word in words]) == 0
    return folder


def test_the_guide_finds_topics_and_duplicates(folder):
    from sentence_transformers import SentenceTransformer

    summary, table = summary_of(folder / "topics"), pd.read_parquet(folder / "topics/embedded")
    assert (summary["algorithm"], summary["embedding_model"]) == ("kmeans", DEFAULT_MODEL)
    assert table.text.tolist() == [*TEXTS, TEXTS[0]]
    np.testing.assert_allclose(
        np.stack(table.embedding[:-1]), SentenceTransformer(DEFAULT_MODEL).encode(TEXTS), atol=1e-5
    )
    topics = pd.read_parquet(folder / "topics/assignments").prediction
    assert pd.crosstab(topics[:-1], LABELS).max(axis=1).sum() == len(TEXTS)
    assert pd.read_parquet(folder / "labelled/assignments").prediction[0] == topics[20]
    assert (
        adjusted_rand_score(LABELS, pd.read_parquet(folder / "three/assignments").prediction[:-1])
        == 1
    )
    assert {words[0] for words in pd.read_parquet(folder / "three/centers").words} == set(SUBJECTS)
    unique = pd.read_parquet(folder / "unique/rows")
    assert unique.duplicateOf.iloc[-1] == unique.id[0]
    assert pd.read_parquet(folder / "new/rows").duplicateOf.notna().tolist() == [True, False]


def test_the_guides_neighbours_are_by_the_plain_embedding(folder):
    rows = pd.read_parquet(folder / "similar/rows")
    assert rows.text.tolist() == [*TEXTS, TEXTS[0]]
    vectors = np.stack(rows.embedding)
    gaps = 1 - vectors @ vectors.T + 9 * np.eye(len(rows))
    found = [[pair["distance"] for pair in pairs] for pairs in rows.neighbors]
    np.testing.assert_allclose(found, np.sort(gaps)[:, :5], atol=1e-5)
    nearest = pd.read_parquet(folder / "matched/rows").neighbors[0][0]
    assert rows.set_index("id").text[nearest["id"]] == TEXTS[20]


def test_the_guides_recipes(folder, spark, monkeypatch):
    monkeypatch.chdir(folder)
    recipes = re.findall(r"(?s)```python\n(.*?)```", GUIDE)
    # Java does not follow Python to another folder.
    code = re.sub(r'parquet\("', f'parquet("{folder}/', "\n".join(recipes))
    exec(code, scope := {"spark": spark})
    topics = pd.read_parquet("topics/assignments").prediction
    assert scope["served"].predict(pd.read_csv("questions.csv")).tolist() == topics.tolist()
    assert scope["topics"][0] == scope["clusters"][0, 0] == topics[12]
    assert scope["gaps"][:, 0].max() < 1e-5
    files = [set(pd.read_parquet(path).place) for path in folder.glob("laid-out/*.parquet")]
    assert sum(map(len, files)) == len(set().union(*files)) == 6
    assert [len(row.nearest) for row in scope["probes"].collect()] == [2] * 5
    assert summary_of(folder / "week-2")["changes"][topics[20]]["status"] == "going on"
    assert len(pd.read_parquet("curated/rows")) == 30
    assert scope["pairs"].orderBy("distance").first()[:2] == (TEXTS[20], TEXTS[20])
    assert scope["pairs"].count() == 2 * 3


@pytest.mark.parametrize("flags", [(), ("--embed", "text")])
def test_a_model_of_embedded_rows_takes_texts_and_embeds_nothing_twice(
    folder, run, tmp_path, flags
):
    vectors, model = folder / "topics/embedded", tmp_path / "fit"
    assert run("fit", vectors, *flags, "--algorithm", "kmeans", "--k", 3, "--output", model)[0] == 0
    for name, table in (("texts", folder / "questions.csv"), ("vectors", vectors)):
        status, said = run("predict", model, table, "--output", tmp_path / name)
        assert (status, "not embedded again" in said) == (0, name == "vectors")
        found = pd.read_parquet(tmp_path / name / "assignments").prediction
        assert found.equals(pd.read_parquet(model / "assignments").prediction)
    assert not (model / "embedded").exists()


def test_an_edited_text_gets_its_new_topic(folder, run, spark, tmp_path):
    table = spark.read.parquet(str(folder / "topics/embedded"))
    table.replace(TEXTS[1], TEXTS[20], "text").write.parquet(str(tmp_path / "edited"))
    assert (
        run("predict", folder / "three", tmp_path / "edited", "--output", tmp_path / "out")[0] == 0
    )
    before = pd.read_parquet(folder / "three/assignments")
    topic_of = dict(zip(before.text, before.prediction, strict=True))
    assert topic_of[TEXTS[1]] != topic_of[TEXTS[20]]
    after = pd.read_parquet(tmp_path / "out/assignments")
    assert after.prediction.tolist() == after.text.map(topic_of).tolist()


def test_blank_texts_follow_on_invalid_and_a_warm_start_embeds_alike(folder, run, tmp_path):
    pd.DataFrame({"n": range(56), "text": [None, " ", *TEXTS]}).to_parquet(tmp_path / "in.parquet")
    fit = (
        "fit",
        tmp_path / "in.parquet",
        "--warm-start",
        folder / "topics/model",
        "--output",
        tmp_path,
    )
    status, said = run(*fit)
    assert (status, "'text' has invalid rows: 2 rows with a null or empty text" in said) == (
        2,
        True,
    )
    assert run(*fit, "--on-invalid", "skip")[0] == 0
    again = pd.read_parquet(tmp_path / "assignments").prediction
    assert again[:2].isna().all()
    assert (
        again[2:].tolist()
        == pd.read_parquet(folder / "topics/assignments").prediction[:-1].tolist()
    )


def test_a_changed_model_and_a_missing_one_are_named_and_a_models_code_is_not_run(
    folder, run, tmp_path
):
    from sentence_transformers import SentenceTransformer

    model = SentenceTransformer(DEFAULT_MODEL)
    model.save(str(tmp_path / "moved"))
    next(model.parameters()).data *= -1
    model.save(str(tmp_path / "changed"))
    shutil.copytree(tmp_path / "moved", tmp_path / "coded")
    (tmp_path / "coded/own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\nclass Part: ...")
    modules = json.loads((tmp_path / "coded/modules.json").read_text())
    (tmp_path / "coded/modules.json").write_text(json.dumps([modules[0] | {"type": "own.Part"}]))

    predict = "predict", folder / "topics", folder / "today.csv", "--output", tmp_path / "out"
    causes = {
        "changed": "has changed since",
        "coded": "brings code of its own",
        "absent": "hf download",
    }
    for name, cause in causes.items():
        status, said = run(*predict, "--embedding-model", tmp_path / name)
        assert (status, cause in said) == (2, True), said
    assert not (tmp_path / "ran").exists()
    assert run(*predict, "--embedding-model", tmp_path / "moved")[0] == 0


OPENING = " ".join(
    ["The committee met on Tuesday and approved the minutes of its last meeting."] * 24
)
ENDINGS = [" ".join(texts * 4) for texts in SUBJECTS.values()]
UNREAD = ["ฉันชอบกาแฟมาก", "พรุ่งนี้ฝนจะตก", "😀😀", "🚗🔥", "ฉันชอบกาแฟมาก"]


def test_dedup_reads_all_of_each_text_and_marks_unknown_ones_only_if_equal(run, tmp_path):
    texts = [*UNREAD, *(f"{OPENING} {e}" for e in ENDINGS), *(f"a\0 {e[:40]}" for e in ENDINGS)]
    pd.DataFrame({"id": range(len(texts)), "text": texts}).to_parquet(tmp_path / "in.parquet")
    flags = "--embed", "text", "--min-similarity", 0.99, "--output", tmp_path
    status, said = run("dedup", tmp_path / "in.parquet", *flags)
    assert (status, "no tokens for most of the text in 5 rows" in said) == (0, True)
    assert pd.read_parquet(tmp_path / "rows").duplicateOf.dropna().to_dict() == {4: 0}


def test_long_texts_are_duplicates_only_if_their_wording_matches(run, tmp_path):
    words = (PYTHON_MANUAL["specialnames"] + PYTHON_MANUAL["compound"]).split()
    base, other = words[500:1700], words[1700:2900]
    added = " ".join(TEXTS[:8]).split()
    copies = [added + base, base + added, base[:600] + added[:15] + base[615:]]
    texts = [" ".join(each) for each in (base, base[:400] + other[400:], other, *copies)]
    pd.DataFrame({"id": range(6), "text": texts}).to_parquet(tmp_path / "in.parquet")
    flags = "--embed", "text", "--min-similarity", 0.88, "--output", tmp_path
    assert run("dedup", tmp_path / "in.parquet", *flags)[0] == 0
    rows = pd.read_parquet(tmp_path / "rows")
    assert rows.duplicateOf.dropna().to_dict() == {3: 0, 4: 0, 5: 0}
    assert rows.embedding[1] @ rows.embedding[2] > 0.88  # so embeddings alone would mark row 2
    assert run("neighbors", tmp_path / "rows", "--output", tmp_path / "near")[0] == 0
    listed = {p["id"]: p["distance"] for p in pd.read_parquet(tmp_path / "near/rows").neighbors[1]}
    assert listed[2] == pytest.approx(1 - rows.embedding[1] @ rows.embedding[2], abs=1e-5)


def test_exact_copies_are_found_whoever_embedded_the_reference(run, spark, tmp_path):
    texts = [*TEXTS[::6], "😀😀", "late again 🚗🔥", f"{OPENING} {ENDINGS[0]}"]
    pd.DataFrame({"id": range(12), "text": texts}).to_parquet(table := tmp_path / "in.parquet")
    assert run("fit", table, "--embed", "text", "--k", 2, "--output", tmp_path / "fit")[0] == 0
    ours = tmp_path / "fit/embedded"
    theirs = pd.read_parquet(ours)
    theirs.to_parquet(tmp_path / "saved.parquet")
    theirs.embedding = [vector[::-1] for vector in theirs.embedding]
    theirs.to_parquet(tmp_path / "theirs.parquet")
    for reference in (ours, tmp_path / "theirs.parquet"):
        flags = "--against", reference, "--min-similarity", 0.999, "--output", tmp_path / "out"
        status, said = run("dedup", table, "--embed", "text", *flags, "--overwrite")
        assert (status, "not embedded again" in said) == (0, reference == ours)
        assert pd.read_parquet(tmp_path / "out/rows").duplicateOf.tolist() == list(range(12))

    assert run("dedup", ours, "--output", tmp_path / "alone")[0] == 0
    assert pd.read_parquet(tmp_path / "alone/rows").duplicateOf.isna().all()
    for words in ((ours, "--features", "embedding"), (tmp_path / "saved.parquet",)):
        status, said = run("dedup", *words, "--output", tmp_path / "refused")
        assert (status, "--embed COLUMN" in said) == (2, True)


def test_only_edited_new_and_foreign_rows_are_embedded_again(spark, tmp_path, capsys):
    embedder, texts = Embedder(DEFAULT_MODEL), TEXTS[:12]
    stored = embedder.embed(texts).vectors
    # The last four are another model's. No hash names this one, as on other hardware.
    vectors, models = [*stored[:8], *-stored[8:]], ["a" * 12] * 8 + ["b" * 12] * 4
    hashes = [
        f"{m}-{digest(embedder, t, v)}" for m, t, v in zip(models, texts, vectors, strict=True)
    ]
    texts[0], vectors[1], hashes[1] = "the moons of Saturn", None, None
    table = pd.DataFrame({"text": texts, "embedding": vectors, "embedding_hash": hashes})
    table.to_parquet(tmp_path / "in.parquet")
    expected = np.vstack([embedder.embed([table.text[0]]).vectors, stored[1:]])

    frame = spark.read.parquet(str(tmp_path / "in.parquet"))
    with ExitStack() as cleanup:
        found = embedded(frame, ["text"], embedder, "found", False, cleanup)
        found = found.withColumn("lazy", embedding_column(found, ["text"], embedder)).toPandas()
    assert "Embedding 6 of 12 texts" in capsys.readouterr().out
    served = vectors_of(embedder, table.text.tolist(), 384, table.embedding, table.embedding_hash)
    for vectors in (np.stack(found.found), np.stack(found.lazy), served):
        np.testing.assert_allclose(vectors, expected, atol=1e-5)


def test_a_path_is_text_to_a_model_that_also_reads_images(tmp_path):
    import transformers as tf
    from PIL import Image
    from sentence_transformers import SentenceTransformer

    letters = [letter + end for letter in map(chr, range(33, 127)) for end in ("", "</w>")]
    vocabulary = {t: n for n, t in enumerate([*letters, "<|startoftext|>", "<|endoftext|>"])}
    small = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
    text = small | {"eos_token_id": len(vocabulary) - 1, "max_position_embeddings": 512}
    tokenizer = tf.CLIPTokenizer(vocab=vocabulary, merges=[], model_max_length=512)
    tf.set_seed(0)
    tf.CLIPModel(tf.CLIPConfig(text_config=text, vision_config=small)).save_pretrained(tmp_path)
    tf.CLIPProcessor(tf.CLIPImageProcessor(), tokenizer).save_pretrained(tmp_path)
    assert "image" in SentenceTransformer(str(tmp_path)).modalities

    embedder, path = Embedder(str(tmp_path)), str(tmp_path / "red.png")
    as_text = embedder.embed([path]).vectors  # while there is no such file
    Image.new("RGB", (8, 8), "red").save(path)
    found = embedder.embed([path, "data:image/png;base64,AAAA"]).vectors
    np.testing.assert_allclose(found[:1], as_text, atol=1e-5)


def test_long_texts_are_pooled_but_an_earlier_model_reads_only_their_start():
    from sentence_transformers import SentenceTransformer

    texts = [f"{OPENING} {ending}" for ending in ENDINGS]
    saved = format3.migrate_preprocessing(
        {"embedding": {"model": DEFAULT_MODEL, "signature": None}}
    )
    earlier = Embedder(**saved["embedding"]).embed(texts)
    np.testing.assert_allclose(
        earlier.vectors, SentenceTransformer(DEFAULT_MODEL).encode(texts), atol=1e-5
    )
    pooled, endings = (Embedder(DEFAULT_MODEL).embed(each) for each in (texts, ENDINGS))
    assert pooled.is_long.all()
    assert (pooled.vectors @ endings.vectors.T).argmax(axis=0).tolist() == [0, 1, 2]


def test_a_half_precision_model_a_prompt_and_two_columns(run, tmp_path):
    import torch
    from sentence_transformers import SentenceTransformer

    model = SentenceTransformer(DEFAULT_MODEL)
    expected = model.encode([f"query: Help\n{text}" for text in TEXTS])
    model.to(torch.bfloat16).save(str(tmp_path / "half"))
    pd.DataFrame({"title": "Help", "body": TEXTS}).to_csv(tmp_path / "a.csv", index=False)
    flags = ["--embed", "title", "--embed", "body", "--embedding-prompt", "query: ", "--k", 3]
    flags += ["--embedding-model", tmp_path / "half", "--output", tmp_path / "fit"]
    assert run("fit", tmp_path / "a.csv", *flags)[0] == 0
    found = np.stack(pd.read_parquet(tmp_path / "fit/embedded").embedding)
    assert np.einsum("nd,nd->n", found, expected).min() > 0.999
    assert (
        run("predict", tmp_path / "fit", tmp_path / "a.csv", "--output", tmp_path / "new")[0] == 0
    )
    fitted, new = (pd.read_parquet(tmp_path / name / "assignments") for name in ("fit", "new"))
    assert new.equals(fitted)


def test_a_home_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    env = {k: v for k, v in os.environ.items() if not re.match("HF_(HOME|.*CACHE)|XDG_", k)}
    env |= {"HOME": str(tmp_path / "file/home"), "TMPDIR": str(tmp_path)}
    code = "from sparklsh.saved.preparation.embedder import Embedder\n"
    code += f"Embedder({DEFAULT_MODEL!r}).embed(['a'])"
    subprocess.run([sys.executable, "-c", code], env=env, cwd=ROOT, check=True)
    assert list(tmp_path.glob("sparklsh-*-models/models--*"))
