"""Run a command, and turn whatever goes wrong into a message and an exit status."""

import logging
import re
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module

from sparklsh import progress
from sparklsh.cli.options import Flags, parse
from sparklsh.errors import InputError, without_passwords

log = logging.getLogger("sparklsh")

_WITH_BAR = ("fit", "update", "dedup", "neighbors")
# What Spark says when the input, and not the job, is at fault.
_BAD_FILE = re.compile(
    r"FAILED_READ_FILE|CANNOT_READ_FILE_FOOTER|CANNOT_MERGE|PARQUET_TYPE_ILLEGAL|COLUMN_ALREADY_EXISTS|"
    r"NumberFormatException|indices should be|ZipException|EOFException: Unexpected end|"
    r"UnsupportedFileSystemException|ClassNotFoundException: Class org.apache.hadoop.fs|"
    r"Mkdirs failed|Permission denied|URISyntaxException|UnsupportedCharset|MALFORMED_RECORD"
)


class _Prefixed(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        message = without_passwords(record.getMessage())
        return prefix + "".join(c if c.isprintable() else " " for c in message)


class _AboveTheBar(logging.StreamHandler):
    def emit(self, record: logging.LogRecord) -> None:
        with progress.bar_aside():
            super().emit(record)


@contextmanager
def _progress_on_stderr() -> Iterator[None]:
    handler, level = _AboveTheBar(), log.level
    handler.setFormatter(_Prefixed())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
            warnings.showwarning = lambda message, *_: log.warning("%s", message)  # type: ignore[assignment,misc]
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _users_fault(error: Exception) -> str | None:
    """Return the cause if the input is at fault, even if an executor or Java found it."""
    if isinstance(error, InputError):
        return str(error)
    message = without_passwords(str(error))  # before it is cut, perhaps within a password
    if raised := re.search(r"sparklsh\.errors\.InputError: (.*)", message):
        return raised[1]
    lines = [line.strip() for line in message.splitlines() if _BAD_FILE.search(line)]
    if not lines:
        return None
    cause = re.split(r"(?:Exception|Error): ", lines[-1], maxsplit=1)[-1]
    return f"Spark cannot use a file: {cause[:400]}"


def _preload(command: str) -> None:
    with suppress(Exception):  # the command will meet the same error, and report it
        import_module(f"sparklsh.cli.commands.{command}")


def _run(options: Flags) -> int:
    # Only now, so that --help and usage errors do not wait for PySpark.
    from sparklsh.cli import inputs, launch

    options = inputs.with_table_names(options)
    local = launch.starts_local_java(options.master, options.remote)
    small = local and inputs.check_first_rows(options)
    on_terminal = sys.stderr.isatty() and not options.verbose and options.command in _WITH_BAR
    with progress.bar(on_terminal if options.progress is None else options.progress):
        if local:
            progress.stage("starting Spark")
        # Python has its own loading to do while it waits for Java.
        threading.Thread(target=_preload, args=(options.command,), daemon=True).start()
        if options.remote:
            spark = launch.connect(options.remote)
        else:
            spark = launch.start_spark(options.master, options.verbose, small)
        return import_module(f"sparklsh.cli.commands.{options.command}").run(spark, options) or 0


def main(arguments: list[str] | None = None) -> int:
    """Return 0 on success, 2 for bad input, 3 for a failed gate, and 1 for any other failure."""
    with _progress_on_stderr():
        options = None
        try:
            options = parse(arguments)
            return _run(options)
        except KeyboardInterrupt:
            return 130
        except Exception as error:
            if options is not None and options.verbose:
                sys.stderr.write(without_passwords(traceback.format_exc()))
            if cause := _users_fault(error):
                log.error("%s", cause)
                return 2
            message = " ".join(without_passwords(str(error)).split())
            log.error("%s: %s (--verbose shows more)", type(error).__name__, message[:600])
            return 1
