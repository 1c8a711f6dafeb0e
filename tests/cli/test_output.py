"""Replacing results, where the job may be killed or the store may fail at any file operation."""

import json
import shutil
import threading
from itertools import count
from pathlib import Path

import pytest

from sparklsh.cli.output import Output
from sparklsh.errors import InputError
from sparklsh.saved.folders import ArrowFiles
from sparklsh.saved.swap import is_scratch, recover, replacing


class Killed(BaseException):
    pass


class Store(ArrowFiles):
    """A store with a fault at its `breaking`-th change. If it `copies`, it has no rename.

    killed: nothing works from then on; hiccups: that change fails; keeps: deletions do nothing.
    """

    silent_seconds = 1e-4

    def __init__(self, breaking=10**6, fault="killed", copies=False):
        self.left, self.fault, self.copies, self.broke = breaking, fault, copies, False

    def _works(self, deleting=False):
        self.left -= 1
        failing = {
            "killed": self.left < 0,
            "hiccups": self.left == -1,
            "keeps": self.left < 0 and deleting,
        }[self.fault]
        self.broke |= failing
        if failing and self.fault != "keeps":
            raise Killed if self.fault == "killed" else OSError("the store is down")
        return not failing

    def input_files(self, path):
        return [f"file:{file}" for file in files_in(path)]

    def write_bytes(self, path, data):
        if threading.current_thread() is not threading.main_thread():
            return  # a heartbeat, which would make the count depend on the time
        self._works()
        super().write_bytes(path, data[: len(data) // 2])
        self._works()
        super().write_bytes(path, data)

    def _delete(self, path):
        for file in files_in(path):
            if self._works(deleting=True):
                file.unlink()
        if not files_in(path) and self.exists(path):
            super()._delete(path)

    def _rename(self, source, target):
        if not self.copies:
            self._works()
            return super()._rename(source, target)
        for file in files_in(source):
            self._works()
            self.copy(str(file), target + f"file:{file}".removeprefix(source))
            if self._works(deleting=True):
                file.unlink()
        self._delete(source)


def files_in(path):
    path = Path(str(path).removeprefix("file:"))
    return sorted(each for each in [path, *path.rglob("*")] if each.is_file())


def contents(folder):
    names = (file.relative_to(folder) for file in files_in(folder))
    return {str(n): (folder / n).read_text() for n in names if not is_scratch(n.parts[0])}


def write(folder, texts):
    for name, text in texts.items():
        ArrowFiles().write_text(f"{folder}/{name}", text)


def results(word):
    return {f"model/{word}": word, "model/state": word, "summary": word}


MINE = {"notes": "mine"}
OLD = results("old") | {"embedded/rows": "old", "embedded/_sparklsh_result": ""}
NEW = results("new") | {"centers": "new"}


def fit(files, folder, inputs=()):
    """Replaces two entries, adds one, and removes a stale one."""
    entries = ("model", "centers", "summary")
    with Output(files, str(folder), entries, True, inputs, ("embedded",)).staged() as staging:
        write(staging, NEW)


def save(files, folder):
    """As `overwrite().save` does."""
    with replacing(files, str(folder), None) as staging:
        write(staging, NEW)


def predict_into(files, folder):
    with Output(files, str(folder), ("assignments",), True, []).staged() as staging:
        write(staging, {"assignments": ""})
    (folder / "assignments").unlink()


def read(files, folder):
    recover(files, f"{folder}/model")


def broken_runs(start, job, **faults):
    """Yields a copy of the folder, and whether the job succeeded, for each place of the fault."""
    for breaking in count():
        folder, files = start.with_name(f"{start.name}-{breaking}"), Store(breaking, **faults)
        shutil.copytree(start, folder)
        try:
            job(files, folder)
        except (Killed, OSError, InputError):
            assert files.broke
            yield folder, False
        else:
            yield folder, True
        if not files.broke:
            return


@pytest.mark.parametrize("copies", [False, True])
@pytest.mark.parametrize("fault", ["killed", "hiccups", "keeps"])
@pytest.mark.parametrize(("job", "kept"), [(fit, MINE), (save, {})])
def test_any_next_command_finds_all_old_or_all_new(tmp_path, job, kept, fault, copies):
    write(tmp_path / "o", OLD | MINE)
    outcomes = []
    for folder, succeeded in broken_runs(tmp_path / "o", job, fault=fault, copies=copies):
        if (folder / "summary").exists() and job is fit:  # what a reader without sparklsh goes by
            assert contents(folder) in (OLD | MINE, NEW | kept), folder
        twin = shutil.copytree(folder, folder.with_name(f"{folder.name}-twin"))
        read(Store(copies=copies), folder)
        outcomes.append([OLD | MINE, NEW | kept].index(contents(folder)))
        assert outcomes[-1] or not succeeded
        predict_into(Store(copies=copies), twin)
        assert contents(twin) == contents(folder)
        assert not any(is_scratch(entry.name) for entry in twin.iterdir())
    assert outcomes == sorted(outcomes)
    assert outcomes.count(0) > 8


@pytest.mark.parametrize("copies", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("job", "kept"), [(fit, MINE), (save, {})])
def test_the_recovery_may_be_killed_too(tmp_path, job, kept, copies):
    write(tmp_path / "o", OLD | MINE)
    recoveries = 0
    for left, _ in broken_runs(tmp_path / "o", job, copies=copies):
        for folder, succeeded in broken_runs(left, read, copies=copies):
            read(Store(copies=copies), folder)
            assert contents(folder) in (OLD | MINE, NEW | kept), folder
            recoveries += not succeeded
    assert recoveries > 50


def half_swapped(folder):
    """The job is killed when the new model is in place, and the old summary is not."""

    class Dying(Store):
        def _rename(self, source, target):
            if target.endswith("centers"):
                self.left = 0
            super()._rename(source, target)

    write(folder, OLD)
    with pytest.raises(Killed):
        fit(Dying(), folder)
    assert contents(folder) == {"model/new": "new", "model/state": "new"}


@pytest.mark.parametrize(
    "path", ["runs/o", "runs/o/embedded/rows", "runs/*/embedded", "runs/{o,p}/model", "link"]
)
def test_a_reader_recovers_by_any_path(tmp_path, monkeypatch, path):
    half_swapped(tmp_path / "runs/o")
    (tmp_path / "link").symlink_to("runs/o/embedded")
    monkeypatch.chdir(tmp_path)
    recover(Store(), path)
    assert contents(tmp_path / "runs/o") == OLD


def test_a_reader_writes_only_after_a_crash(tmp_path):
    write(tmp_path / "whole", OLD)
    read(files := Store(0, "hiccups"), tmp_path / "whole")
    assert not files.broke
    half_swapped(tmp_path / "o")
    with pytest.raises(InputError, match="a job died while it replaced the results"):
        read(Store(0, "hiccups"), tmp_path / "o")


def test_a_reader_waits_for_a_live_swap(tmp_path):
    """The swap stalls for twice as many of the reader's looks as make a silent job dead."""
    looks, beats, seen = threading.Semaphore(0), threading.Semaphore(0), []

    class Reader(ArrowFiles):
        silent_seconds = 1e-4

        def head(self, path, size):
            if path.endswith("pulse"):
                for _ in range(2):
                    beats.acquire(timeout=5)
                looks.release()
            return super().head(path, size)

    def reading():
        read(Reader(), tmp_path)
        seen.append(contents(tmp_path))

    class Slow(ArrowFiles):
        silent_seconds = 0.01

        def write_bytes(self, path, data):
            super().write_bytes(path, data)
            beats.release()

        def _rename(self, source, target):
            if target.endswith("centers"):
                reader.start()
                assert all(looks.acquire(timeout=30) for _ in range(30))
                beats.release(10**4)
                Reader.silent_seconds = 10
            super()._rename(source, target)

    reader = threading.Thread(target=reading)
    write(tmp_path, OLD)
    fit(Slow(), tmp_path)
    reader.join()
    assert seen == [NEW]


def test_a_job_that_was_taken_for_dead_changes_nothing_more(tmp_path):
    class Paused(Store):
        def _rename(self, source, target):
            super()._rename(source, target)
            if target.endswith("centers"):
                read(Store(), tmp_path)

    write(tmp_path, OLD)
    with pytest.raises(OSError, match="taken over"):
        fit(Paused(), tmp_path)
    assert contents(tmp_path) == OLD


def test_two_jobs_in_one_folder_leave_no_mixture(tmp_path):
    def overtaken():
        with replacing(Store(), str(tmp_path), None) as staging:
            write(staging, {"model/old": "old"})
            save(Store(), tmp_path)
            write(staging, {"summary": "old"})

    with pytest.raises(OSError, match="another job"):
        overtaken()
    assert contents(tmp_path) == NEW


def test_a_note_reaches_nothing_outside_its_folder(tmp_path):
    half_swapped(tmp_path / "o")
    write(tmp_path, MINE)
    (note,) = tmp_path.glob("o/*/*note")
    note.write_text(json.dumps({"old": [], "new": ["../notes"]}))
    with pytest.raises(InputError, match="outside the folder"):
        read(Store(), tmp_path / "o")
    assert (tmp_path / "notes").exists()


def test_an_optional_entry_goes_with_its_run_unless_it_is_read_or_the_users(tmp_path):
    output = Output(Store(), str(tmp_path), ("summary",), False, [], ("embedded",))
    output.include("embedded")
    with output.staged() as staging:
        write(staging, {"summary": "old", "embedded/rows": "old"})
    fit(Store(), tmp_path, [f"{tmp_path}/embedded"])
    assert contents(tmp_path)["embedded/rows"] == "old"
    fit(Store(), tmp_path)
    assert contents(tmp_path) == NEW
    write(tmp_path, {"embedded/rows": "mine"})
    fit(Store(), tmp_path)
    assert contents(tmp_path) == NEW | {"embedded/rows": "mine"}


def test_a_uris_options_are_kept_apart_from_its_path(tmp_path):
    files, path = ArrowFiles.of("s3://bucket/model?region=eu-west-1")
    assert (path, files.query) == ("s3://bucket/model", "?region=eu-west-1")
    assert ArrowFiles.of((tmp_path / "a b").as_uri())[1] == f"{tmp_path}/a b"
    assert ArrowFiles.of("why?")[1] == "why?"
