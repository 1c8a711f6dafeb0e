import numpy as np
import pandas as pd


def write_angles(path, degrees, **columns):
    vectors = [[np.cos(angle), np.sin(angle)] for angle in np.radians(degrees)]
    pd.DataFrame({"id": range(len(degrees)), "v": vectors, **columns}).to_parquet(path)
    return path


def test_only_the_kept_rows_of_a_reference_are_matched(run, tmp_path):
    old = write_angles(tmp_path / "old.parquet", [0, 20], duplicateOf=[None, 0])
    new = write_angles(tmp_path / "new.parquet", [19, 40])
    assert run("dedup", new, "--against", old, "--output", tmp_path / "out")[0] == 0
    assert pd.read_parquet(tmp_path / "out/rows").duplicateOf.dropna().to_dict() == {0: 0}
