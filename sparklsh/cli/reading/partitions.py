"""Read the columns that are in the files' paths: `day=2026-01-01/` folders, and train or test."""

import posixpath
import re
from dataclasses import replace
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf

from sparklsh.cli.reading.listing import File
from sparklsh.saved.folders import FileSystem
from sparklsh.spark.features import quoted
from sparklsh.spark.storage import to_frame

_SPLIT = "split"
_NULL = "__HIVE_DEFAULT_PARTITION__"
_SCHEME = r"^[\w+.-]+:/+|^/+"
# As Hugging Face lays them out: train/data-0.arrow, data/test-00000-of-00001.parquet, dev.csv.
_SPLIT_NAME = re.compile(
    r"(?:^|/)(train|test|validation|valid|val|dev|eval)(?:/|\.[^/]*$|-\d+[^/]*$)"
    r"|(?:^|/)(\w+)/data-\d{5}-of-\d{5}\.arrow$"
    r"|(?:^|/)(\w+)-\d{5}-of-\d{5}[^/]*$"
)


def with_keys(path: str, files: list[File]) -> list[File]:
    """Give each file the keys that its path holds below the input `path`."""
    below = _below(path, files)
    keys = [_folder_keys(relative) for relative in below]
    names = list(dict.fromkeys(name for own in keys for name in own))
    splits = [_split(relative) for relative in below]
    if len(set(splits) - {None}) > 1 and _SPLIT not in names:
        names.append(_SPLIT)
        keys = [own | {_SPLIT: split} for own, split in zip(keys, splits, strict=True)]
    return [
        replace(file, keys={name: own.get(name) for name in names})
        for file, own in zip(files, keys, strict=True)
    ]


def key_names(system: FileSystem, folder: str) -> list[str]:
    """List the keys of a table whose files are not listed, by following one path of folders."""
    inside = next((name for name in system.children(folder) if "=" in name), None)
    if inside is None or system.is_file(f"{folder}/{inside}"):
        return []
    return [unquote(inside.partition("=")[0]), *key_names(system, f"{folder}/{inside}")]


def _below(path: str, files: list[File]) -> list[str]:
    """Cut the input's folder, or the start of its pattern, from the path of each file."""
    if files[0].path == path:
        return [""]
    paths = [posixpath.normpath(f"/{file.path}") for file in files]
    shared = posixpath.commonpath([posixpath.dirname(own) for own in paths]) + "/"
    # Spark lists absolute URIs, so the input's folder is found in them by its name.
    for folder in reversed(path.rstrip("/").split("/")):
        if (start := shared.rfind(f"/{folder}/")) >= 0:
            return [own[start + len(folder) + 2 :] for own in paths]
    return [own[len(shared) :] for own in paths]


def _folder_keys(relative: str) -> dict[str, str | None]:
    pairs = re.findall(r"([^/=]+)=([^/]*)/", relative)
    return {unquote(name): None if value == _NULL else unquote(value) for name, value in pairs}


def _split(relative: str) -> str | None:
    """Name the split of a data set, such as train or test, that a file belongs to."""
    found = _SPLIT_NAME.search(relative)
    return found[found.lastindex or 0] if found else None


def new_keys(files: list[File], columns: list[str]) -> list[str]:
    """List the keys that the files do not hold as columns themselves."""
    taken = {name.lower() for name in columns}
    return [name for name in files[0].keys if name.lower() not in taken]


def are_integers(files: list[File], name: str) -> bool:
    """Say whether a key's values would be written the same way again if read as integers."""
    values = {file.keys[name] for file in files}
    return all(value is None or re.fullmatch(r"0|-?[1-9][0-9]{0,17}", value) for value in values)


def joined(frame: DataFrame, files: list[File], names: list[str] | None = None) -> DataFrame:
    """Add keys, by default the new ones, to rows that come straight from a Spark reader."""
    names = new_keys(files, frame.columns) if names is None else names
    if not names:
        return frame
    values = {f"sparklsh_key_{n}": [f.keys[name] for f in files] for n, name in enumerate(names)}
    values["sparklsh_path"] = [re.sub(_SCHEME, "", file.path) for file in files]
    table = pa.table({name: pa.array(column, pa.string()) for name, column in values.items()})
    lookup = to_frame(frame.sparkSession, table, ", ".join(f"{name} string" for name in values))
    # Spark gives the path as a URI, in which a plus is itself, and not a space as in a URL.
    own = sf.url_decode(sf.regexp_replace(sf.input_file_name(), r"\+", "%2B"))
    located = frame.withColumn("sparklsh_path", sf.regexp_replace(own, _SCHEME, ""))
    keys = (sf.col(f"sparklsh_key_{n}").alias(name) for n, name in enumerate(names))
    both = located.join(sf.broadcast(lookup), "sparklsh_path", "left")
    return both.select(*map(quoted, frame.columns), *keys)
