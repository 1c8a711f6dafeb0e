"""The commands, run in this process on the shared session."""

import json
import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from sparklsh.cli.commands.nightly import gate_failures
from sparklsh.cli.java import check_java
from sparklsh.cli.main import main
from sparklsh.cli.options import fit_command, parse
from sparklsh.errors import InputError
from sparklsh.options import KMEANS, MIXTURE
from tests.coclustering.test_search import planted
from tests.helpers import PENGUINS, ROOT, blobs, summary_of


def test_the_penguin_species_are_found_without_k(run, tmp_path):
    status, said = run(
        "fit", PENGUINS, "--config", PENGUINS.with_suffix(".toml"), "--output", tmp_path
    )
    assert status == 0
    assert "Features: bill_length_mm, bill_depth_mm, flipper_length_mm, body_mass_g" in said
    assert "iteration   1" in said
    summary, table = summary_of(tmp_path), pd.read_parquet(tmp_path / "assignments")
    counts = [summary[name] for name in ("k", "rows", "rows_skipped", "distinct_rows")]
    assert counts == [3, 342, 2, 342]
    assert list(table) == [*pd.read_csv(PENGUINS), "prediction"]
    assert len(table) == 344
    known = table.dropna(subset="prediction")
    assert adjusted_rand_score(known.species, known.prediction) >= 0.9
    entries = sorted(path.name for path in tmp_path.iterdir())
    assert entries == ["assignments", "centers", "model", "report.html", "summary.json"]


@pytest.mark.slow
def test_predict_matches_columns_by_name_and_applies_the_scaling(run, tmp_path):
    rows, labels = blobs()
    table = pd.DataFrame({"id": range(180), "a.b": rows[:, 0] * 1e4, "`c`": rows[:, 1], "w": 2.0})
    table.to_parquet(tmp_path / "in.parquet")
    table[["`c`", "id", "a.b"]].to_csv(tmp_path / "new.csv", index=False)
    flags = "--algorithm", "kmeans", "--k", 3, "--standardize", "--weight", "w"
    fit = "fit", tmp_path / "in.parquet", *flags, "--output", tmp_path / "fit"
    assert run(*fit, "--id", "id")[0] == 0
    predict = "predict", tmp_path / "fit/model", tmp_path / "new.csv"
    assert run(*predict, "--output", tmp_path / "new")[0] == 0
    fitted, predicted = (
        pd.read_parquet(tmp_path / name / "assignments").sort_values("id")
        for name in ("fit", "new")
    )
    assert fitted.prediction.tolist() == predicted.prediction.tolist()
    assert adjusted_rand_score(labels, fitted.prediction) == 1
    centres = pd.read_parquet(tmp_path / "fit/centers").sort_values("cluster").center
    np.testing.assert_allclose(
        np.stack(centres), fitted.groupby("prediction")[["a.b", "`c`"]].mean()
    )

    before = summary_of(tmp_path / "fit")
    assert run(*fit) == (
        2,
        f"error: {tmp_path}/fit already holds model, assignments, centers, report.html, "
        "summary.json; pass --overwrite to replace them\n",
    )
    status, said = run(*fit, "--overwrite", "--warm-start", tmp_path / "fit/model", "--k", 4)
    assert (status, "k is 4, but there are 3" in said) == (2, True)
    assert summary_of(tmp_path / "fit") == before
    status, said = run(*fit, "--overwrite", "--max-iter", 0)
    assert (status, "Carried along: id (the rows' numbers)" in said) == (0, True)
    status, said = run("predict", tmp_path / "fit/model", PENGUINS, "--output", tmp_path / "other")
    assert (status, "no column 'a.b'" in said) == (2, True)


def test_bad_input_exits_2_and_writes_nothing(run, tmp_path):
    (tmp_path / "bad.csv").write_text("x,y\n1,2\n3,oops\n5,6\n")
    (tmp_path / "bad.libsvm").write_text("0 0:1 1:2\n")
    (tmp_path / "bad.npy").write_text("not an array")
    cases = {
        "bad.csv": "column 'y' has 1 row with text such as 'oops'",
        "absent.csv": "does not exist",
        "bad.libsvm": "one-based",
        "bad.npy": "not a .npy file",
    }
    for name, cause in cases.items():
        status, said = run("fit", tmp_path / name, "--output", tmp_path / "out")
        assert (status, cause in said, "Traceback" in said) == (2, True, False), said
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_wide_sparse_rows_through_project(run, tmp_path):
    rng, labels = np.random.default_rng(0), np.arange(150) % 3
    rows = np.zeros((150, 20_000))
    for row, label in zip(rows, labels, strict=True):
        row[np.r_[60 * label + rng.choice(60, 30), rng.choice(20_000, 20), -1]] = 1
    lines = (
        f"{y} " + " ".join(f"{j + 1}:1" for j in np.flatnonzero(row))
        for y, row in zip(labels, rows, strict=True)
    )
    source = tmp_path / "in.libsvm"
    source.write_text("\n".join(lines))
    flags = "--algorithm", "kmeans", "--k", 3, "--project"
    assert run("fit", source, "--output", tmp_path / "fit", *flags)[0] == 0
    assert run("predict", tmp_path / "fit/model", source, "--output", tmp_path / "new")[0] == 0
    table = pd.read_parquet(tmp_path / "new/assignments", columns=["label", "prediction"])
    assert adjusted_rand_score(table.label, table.prediction) == 1
    means = np.stack([rows[table.prediction == c].mean(axis=0) for c in range(3)])
    np.testing.assert_allclose(np.stack(pd.read_parquet(tmp_path / "fit/centers").center), means)
    assert summary_of(tmp_path / "fit")["training_cost"] == pytest.approx(
        ((rows - means[table.prediction]) ** 2).sum()
    )


@pytest.mark.slow
def test_cocluster(run, tmp_path):
    matrix, rows, _ = planted()
    users, items = matrix.nonzero()
    edges = tmp_path / "edges.csv"
    pd.DataFrame({"item": [f"i{j}" for j in items], "user": users}).to_csv(edges, index=False)
    assert run("cocluster", edges, "--row", "user", "--output", tmp_path / "out")[0] == 0
    found = pd.read_parquet(tmp_path / "out/rows")
    assert adjusted_rand_score(rows[found.id], found.cluster) > 0.97
    assert pd.read_parquet(tmp_path / "out/cols").cluster.nunique() == 4
    assert "The reordered matrix" in (tmp_path / "out/report.html").read_text()


def test_flags_override_the_job_file_and_unknown_keys_are_errors(tmp_path):
    job = tmp_path / "job.toml"
    job.write_text(
        'input = "in"\noutput = "out"\nk = 3\nmax-iter = 7\nstandardize = true\nexclude = ["a"]'
    )
    options = parse(
        ["fit", "--config", str(job), "--k", "5", "--no-standardize", "--features", "b"]
    )
    assert (options.input, options.k, options.max_iter) == ("in", 5, 7)
    assert (options.standardize, options.exclude) == (False, None)
    template = parse(["fit", "in", "--output", "out", "--config", str(ROOT / "conf/job.toml")])
    assert template.on_invalid == "skip"
    for text, cause in (
        ("max-itr = 3", "unknown key 'max-itr'.*'max-iter'"),
        ('covariance = "diag"', "unknown key 'covariance'.*'covariance-type'"),
        ("k = 2.5", "bad value 2.5 for 'k'"),
    ):
        job.write_text(text)
        with pytest.raises(InputError, match=cause):
            parse(["fit", "--config", str(job)])


@pytest.mark.parametrize(
    ("version", "cause"),
    [(None, "there is none"), ("1.8.0_392", "is Java 8"), ("11.0.2", "is Java 11")],
)
def test_a_missing_or_old_java_says_what_to_install(tmp_path, monkeypatch, version, cause):
    if version:
        (tmp_path / "java").write_text(f"#!/bin/sh\necho 'openjdk version \"{version}\"' >&2\n")
        (tmp_path / "java").chmod(0o755)
    monkeypatch.delenv("JAVA_HOME", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match=f"{cause}.*Install Java 17"):
        check_java()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({}, ""),
        ({"rows_skipped": 9}, "skipped"),
        ({"k": 16}, "k went"),
        ({"log_likelihood": -330}, "rose by 35%"),
    ],
)
def test_the_gate(change, cause):
    before = {
        "rows": 100,
        "rows_skipped": 0,
        "k": 10,
        "algorithm": "em",
        "log_likelihood": -300,
        "total_weight": 100,
        "dimension": 2,
    }
    limits = parse(["nightly", "gate", "--root", "root", "--date", "2026-03-01"])
    failures = gate_failures(before | change, before, limits)
    assert len(failures) == len(change)
    assert all(cause in failure for failure in failures)


@pytest.mark.oldest
@pytest.mark.slow
def test_gaps_are_imputed_with_the_medians_of_the_fit(run, tmp_path):
    (tmp_path / "a.csv").write_text(
        "code,x,y\n1.10,1,10\n1.1,,11\n1.2,3,NA\n1.3,20,50\n1.4,22,52\n"
    )
    (tmp_path / "b.csv").write_text("x,y\n19,\n,9\n")
    flags = "--id", "code", "--algorithm", "kmeans", "--k", 2
    fit = "fit", tmp_path / "a.csv", *flags, "--output", tmp_path / "fit"
    status, said = run(*fit)
    assert (status, "--on-invalid impute" in said) == (2, True)
    assert run(*fit, "--on-invalid", "impute")[0] == 0
    summary, table = summary_of(tmp_path / "fit"), pd.read_parquet(tmp_path / "fit/assignments")
    assert (summary["rows"], summary["cells_imputed"]) == (5, 2)
    assert summary["imputed"] == {"x": 1, "y": 1}
    assert (table.code[0], table.code[1], table.x.isna().sum()) == ("1.10", "1.1", 1)
    centres = np.stack(pd.read_parquet(tmp_path / "fit/centers").center)
    np.testing.assert_allclose(centres, [[(1 + 11.5 + 3) / 3, (10 + 11 + 30.5) / 3], [21, 51]])
    assert (
        run("predict", tmp_path / "fit", tmp_path / "b.csv", "--output", tmp_path / "new")[0] == 0
    )
    assert pd.read_parquet(tmp_path / "new/assignments").prediction.tolist() == [0, 0]
    warm = "fit", tmp_path / "a.csv", "--warm-start", tmp_path / "fit", "--output", tmp_path / "w"
    assert run(*warm, "--on-invalid", "error")[0] == 2
    assert run(*warm)[0] == 0
    assert summary_of(tmp_path / "w")["imputed"] == {"x": 1, "y": 1}


@pytest.fixture
def no_java(tmp_path, monkeypatch):
    """There is no session yet, and starting one would fail with another message."""
    monkeypatch.setattr("pyspark.sql.SparkSession.getActiveSession", lambda: None)
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))


@pytest.mark.parametrize("rows", [3, 300_000])
def test_a_bad_cell_in_the_first_rows_is_reported_before_java_starts(
    rows, no_java, tmp_path, capsys
):
    (tmp_path / "a.csv").write_text("x,y\n1,2\n3,oops\n" + "5,6\n" * rows)
    assert main(["fit", str(tmp_path / "a.csv"), "--output", str(tmp_path / "out")]) == 2
    assert "column 'y' has 1 row with text such as 'oops'" in capsys.readouterr().err


@pytest.mark.slow
def test_a_small_table_has_all_cores_for_embedding_its_texts():
    program = (
        "from sparklsh.cli.launch import start_spark\n"
        "print(start_spark(None, small=True).sparkContext.master)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "local[*]\n"


@pytest.mark.parametrize("table", [KMEANS, MIXTURE], ids=["kmeans", "em"])
def test_every_param_that_changes_a_result_has_a_flag_and_a_job_key(table, tmp_path):
    set_otherwise = {"handleInvalid", "initialModel", "initialCenters", "checkpointDir"}
    no_effect = {"showProgress", "initSteps", "solver", "maxBlockSizeInMB", "aggregationDepth"}
    flagged = {name: option for name, option in table.items() if option.flag}
    others = table.keys() - flagged.keys() - set_otherwise - no_effect
    assert all(name.endswith("Col") for name in others)

    examples = {"int": 3, "float": 0.5, "bool": False, "str": "column"}
    values = {name: (o.choices or [examples[o.kind]])[-1] for name, o in flagged.items()}
    lines = (f"{o.flag[2:]} = {json.dumps(values[name])}" for name, o in flagged.items())
    (tmp_path / "job.toml").write_text("\n".join(lines))
    options = parse(["fit", "in", "--output", "out", "--config", str(tmp_path / "job.toml")])
    assert options.params(table) == values
    assert parse(shlex.split(fit_command(options))[1:]).params(table) == values


def test_a_flag_of_the_other_algorithm_is_refused(run, tmp_path):
    fit = "fit", PENGUINS, "--output", tmp_path
    assert run(*fit, "--max-radius", 1) == (2, "error: --max-radius needs --algorithm kmeans\n")
    status, said = run(*fit, "--algorithm", "kmeans", "--covariance-type", "diag")
    assert (status, said) == (2, "error: --covariance-type needs --algorithm em\n")


def test_flags_are_read_without_any_heavy_import():
    program = (
        "import sys, sparklsh.cli.main\n"
        "sparklsh.cli.main.parse(['fit', 'in', '--output', 'out'])\n"
        "sys.exit('pyspark' in sys.modules or 'numpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.oldest
@pytest.mark.slow
def test_wide_rows_get_low_rank_covariances_and_their_texts_describe_the_clusters(run, tmp_path):
    topics, (rows, labels) = ["refund", "<b>parcel</b>", "password"], blobs(3, 80, 140, gap=2)
    text = [f"please help with my {topics[label]} number {n}" for n, label in enumerate(labels)]
    pd.DataFrame({"text": text, "embedding": list(rows)}).to_parquet(tmp_path / "in.parquet")
    status, said = run("fit", tmp_path / "in.parquet", "--describe", "text", "--output", tmp_path)
    assert (status, "Covariances: lowrank, for 140 features" in said) == (0, True)
    assert re.search(r"Other numbers of clusters: .*\d+ with --alpha", said)
    centres = pd.read_parquet(tmp_path / "centers")
    assert sorted(words[0] for words in centres.words) == ["parcel", "password", "refund"]
    for cluster in centres.itertuples():
        assert len(cluster.examples) == 3
        assert all(cluster.words[0] in example for example in cluster.examples)
    page = (tmp_path / "report.html").read_text()
    assert "with my &lt;b&gt;parcel" in page
    assert "Other numbers of clusters" in page
    assert summary_of(tmp_path)["inference"]["route"] in ("modes", "communities")


@pytest.mark.slow
def test_dedup_reads_printed_vectors_makes_ids_and_checks_against_a_reference(run, tmp_path):
    (tmp_path / "a.csv").write_text(
        'n_tokens,text,embedding\n3,one,"[1,0]"\n4,two,"[0,1]"\n5,three,"[-1,0]"\n6,four,"[9,1]"\n'
    )
    flags = "--priority", "n_tokens", "--group", "group", "--similarity", "cosine", "--output"
    assert run("dedup", tmp_path / "a.csv", *flags, tmp_path / "kept")[0] == 0
    rows = pd.read_parquet(tmp_path / "kept/rows")
    assert list(rows) == ["id", "n_tokens", "text", "embedding", "duplicateOf", "cosine", "group"]
    assert (rows.group.tolist(), rows.cosine[0]) == ([3, 1, 2, 3], pytest.approx(9 / 82**0.5))
    assert summary_of(tmp_path / "kept")["duplicates_by_threshold"]["0.999"] == 0
    page = (tmp_path / "kept/report.html").read_text()
    assert re.findall("<mark>(.*?)</mark>", page) == ["one", "four"]

    (tmp_path / "b.csv").write_text('id,embedding\nx,"[0,2]"\ny,"[0,-1]"\nz,"[0,-1]"\n')
    against = "--against", tmp_path / "kept/rows", "--output", tmp_path / "new"
    assert run("dedup", tmp_path / "b.csv", *against)[0] == 0
    assert pd.read_parquet(tmp_path / "new/rows").duplicateOf.fillna(-1).tolist() == [1, -1, -1]


def test_dedup_refuses_a_cosine_on_one_column(run, tmp_path):
    (tmp_path / "a.csv").write_text("id,n,text\n1,5,a b\n2,7,c d\n")
    status, said = run("dedup", tmp_path / "a.csv", "--output", tmp_path / "out")
    assert status == 2
    assert re.search("a cosine on one column.*--embed text", said)


@pytest.mark.parametrize(
    ("command", "table", "cause"),
    [
        ("fit", "id,text\n1,a b\n2,c d\n", "only the id 'id' holds numbers.*--embed text"),
        ("fit --embed text", "text\na b\n", r"pip install '\.\[text\]'"),
    ],
)
def test_texts_point_to_the_flag_and_the_flag_to_the_extra(
    command, table, cause, no_java, tmp_path, monkeypatch, capsys
):
    (tmp_path / "a.csv").write_text(table)
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)  # as if not installed
    assert main([*command.split(), str(tmp_path / "a.csv"), "--output", str(tmp_path / "out")]) == 2
    assert re.search(cause, capsys.readouterr().err)


@pytest.mark.slow
def test_dedup_counts_the_orphans_of_chains_and_by_default_leaves_none(run, tmp_path):
    angles = np.radians([0, 20, 40])
    np.save(tmp_path / "a.npy", np.column_stack([np.cos(angles), np.sin(angles)]))
    status, said = run("dedup", tmp_path / "a.npy", "--chains", "--output", tmp_path / "chained")
    assert (status, "1 of them have no kept row" in said) == (0, True)
    assert "1 of the marked rows (50%)" in (tmp_path / "chained/report.html").read_text()
    assert run("dedup", tmp_path / "a.npy", "--output", tmp_path / "out")[0] == 0
    rows = pd.read_parquet(tmp_path / "out/rows").sort_values("row")
    assert rows.duplicateOf.fillna(-1).tolist() == [-1, 0, -1]


@pytest.mark.slow
def test_dedup_of_an_empty_table_and_against_one(run, tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,0\n1,0\n")
    (tmp_path / "none.csv").write_text("x,y\n")
    assert run("dedup", tmp_path / "none.csv", "--output", tmp_path / "empty")[0] == 0
    assert list(pd.read_parquet(tmp_path / "empty/rows")) == ["x", "y", "id", "duplicateOf"]
    against = "--against", tmp_path / "none.csv", "--features", "x,y", "--output", tmp_path / "out"
    assert run("dedup", tmp_path / "a.csv", *against)[0] == 0
    assert pd.read_parquet(tmp_path / "out/rows").duplicateOf.isna().tolist() == [True, True]
