"""Replacing results on a store whose rename copies, and whose every step may fail."""

from itertools import count
from pathlib import Path

import pytest

from sparklsh.engine.store.filesystem import ArrowFiles
from sparklsh.files.output import Output
from sparklsh.ml.persistence import swap_in

ENTRIES = ("model", "summary")


class Store(ArrowFiles):
    """From its `breaking`-th change on, changes fail: all of them, or only deletions."""

    def __init__(self, breaking=10**6, fault="dies"):
        self.left, self.fault, self.broke = breaking, fault, False

    def _works(self, deleting):
        self.left -= 1
        failing = self.left < 0 and (deleting or self.fault == "dies")
        failing = self.left == -1 if self.fault == "hiccups" else failing
        self.broke |= failing
        if failing and self.fault != "keeps":
            raise OSError("the store is down")
        return not failing

    def _files(self, path):
        return sorted(p for p in [Path(path), *Path(path).rglob("*")] if p.is_file())

    def _delete(self, path):
        for file in self._files(path):
            if self._works(deleting=True):
                file.unlink()
        if not self._files(path) and self.exists(path):
            super()._delete(path)

    def _rename(self, source, target):
        for file in self._files(source):
            self._works(deleting=False)
            self.copy(str(file), target + str(file).removeprefix(source))
        self._delete(source)


def contents(folder):
    files = (path for entry in ENTRIES for path in Store()._files(folder / entry))
    return {str(path.relative_to(folder)): path.read_text() for path in files}


def whole(word):
    return {f"model/{word}-0": word, f"model/{word}-1": word, "summary": word}


def write(files, folder, word):
    for name, text in whole(word).items():
        files.write_text(f"{folder}/{name}", text)


@pytest.mark.parametrize("fault", ["dies", "keeps", "hiccups"])
def test_the_output_is_old_or_new_and_whole_wherever_a_swap_stops(tmp_path, fault):
    for breaking in count():
        folder, files = tmp_path / str(breaking), Store(breaking, fault)
        write(Store(), folder, "old")
        (folder / "notes").write_text("mine")
        try:
            with Output(files, str(folder), ENTRIES, True, []).staged() as staging:
                write(files, staging, "new")
            allowed = [whole("new")]
        except OSError:
            allowed = [whole("old"), whole("new")]
        if (folder / "summary").exists() and fault != "dies":
            assert contents(folder) in allowed, breaking
        Output(Store(), str(folder), ENTRIES, True, [])
        assert contents(folder) in allowed, breaking
        assert (folder / "notes").read_text() == "mine"
        if not files.broke:
            break
    assert breaking > 8


@pytest.mark.parametrize("fault", ["keeps", "hiccups"])
def test_a_saved_model_is_old_or_new_and_whole(tmp_path, fault):
    for breaking in count():
        folder, files = tmp_path / str(breaking), Store(breaking, fault)
        write(Store(), folder / "saved", "old")
        write(Store(), folder / "new", "new")
        try:
            swap_in(files, *(str(folder / name) for name in ("saved", "new", "old")))
            assert contents(folder / "saved") == whole("new")
        except OSError:
            assert contents(folder / "saved") in (whole("old"), whole("new")), breaking
            assert whole("new") in (contents(folder / "new"), contents(folder / "saved"))
        if not files.broke:
            break
    assert breaking > 8
