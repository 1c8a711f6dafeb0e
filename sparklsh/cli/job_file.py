"""Reads a TOML job file, whose keys stand in for flags."""

import argparse
import difflib
import tomllib
from typing import Any

from sparklsh.errors import InputError


def comma_separated(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def read_job_file(path: str, parser: argparse.ArgumentParser) -> dict[str, Any]:
    """Return the file's values, checked and converted as this command's flags would be."""
    try:
        with open(path, encoding="utf-8-sig") as file:
            table = tomllib.loads(file.read())
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the job file {path} as TOML: {error}") from None
    actions = {
        a.dest: a for a in parser._actions if a.dest not in ("help", "config") and not a.required
    }
    values = {}
    for key, value in table.items():
        if (action := actions.get(key.replace("-", "_"))) is None:
            known = [name.replace("_", "-") for name in actions]
            close = difflib.get_close_matches(key, known, 1)
            hint = f"did you mean '{close[0]}'?" if close else f"the keys are: {', '.join(known)}"
            raise InputError(f"unknown key '{key}' in {path}; {hint}")
        try:
            values[action.dest] = _checked(action, value)
        except (ValueError, argparse.ArgumentTypeError) as error:
            raise InputError(f"bad value {value!r} for '{key}' in {path}: {error}") from None
    return values


def _checked(action: argparse.Action, value: Any) -> Any:
    if isinstance(action, argparse.BooleanOptionalAction):
        if not isinstance(value, bool):
            raise ValueError("it must be true or false")
        return value
    if action.const is not None and isinstance(value, bool):  # such a flag may have no value
        return action.const if value else None
    if action.dest == "embed" and isinstance(value, str):
        return [value]
    if (action.type is comma_separated or action.dest == "embed") and isinstance(value, list):
        return list(map(str, value))
    if isinstance(value, list | dict | bool):
        raise ValueError("it must be a string or a number")
    value = action.type(str(value)) if callable(action.type) else str(value)
    if action.choices and value not in action.choices:
        raise ValueError(f"it must be one of {', '.join(action.choices)}")
    return value
