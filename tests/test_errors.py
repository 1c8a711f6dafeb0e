import pickle

import pytest

from sparklsh.errors import InputError, NoRowsError, without_passwords


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3a://me:secret@bucket/a@b", "s3a://bucket/a@b"),
        ("s3a://me:se/cr+et@bucket/a", "s3a://bucket/a"),
        ("ftp://me@work:12se@cr:et@host:21/a", "ftp://host:21/a"),
        ("from a://:secret@b/c to 'a://me:123@d'", "from a://b/c to 'a://d'"),
        ("sc://host:15002/;token=secret;user_id=a@b", "sc://host:15002/;token=...;user_id=a@b"),
        ("abfs://box/a?sv=1&sig=secret is gone", "abfs://box/a?sv=1&sig=... is gone"),
    ],
)
def test_passwords_are_left_out(text, shown):
    assert without_passwords(text) == shown
    assert str(InputError(text)) == shown
    assert str(pickle.loads(pickle.dumps(NoRowsError(text)))) == shown


@pytest.mark.parametrize(
    "text",
    [
        "hdfs://host:8020/mail/a@b",
        "hdfs://[::1]:8020/a@b",
        "abfss://container@account/key=1/a",
        "sc://host:15002 is down; write to a@b",
    ],
)
def test_other_paths_stay_as_they_are(text):
    assert without_passwords(text) == text
