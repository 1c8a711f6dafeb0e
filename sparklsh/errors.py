"""The one error type for problems that the user can mend, and the wording of messages."""

import re

# A password may hold "/" or "@". Digits that end the host are a port, and "[" opens an address.
_LOGIN = re.compile(r"(?<=://)[^\s/:\[]*:(?!\d{1,5}[/;])[^\s@]*@(?:[^\s/@]*@)*")
_TOKEN = re.compile(r"(?i)([;?&][\w.-]*(?:token|password|secret|key|sig|signature)=)[^\s;&'\"]+")


def without_passwords(text: str) -> str:
    """Leave `user:password@` and the value of any token out of each URI in a path or a message."""
    return _TOKEN.sub(r"\1...", _LOGIN.sub("", text))


class InputError(ValueError):
    """Bad data, parameters or paths. The message names the cause."""

    def __init__(self, message: str) -> None:
        super().__init__(without_passwords(message))


def human_bytes(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} TiB"


class NoRowsError(InputError):
    """An input without rows: the end of a fit, but only a table without duplicates."""


CONNECT_ADVICE = (
    "on Spark Connect, raise both spark.connect.grpc.maxInboundMessageSize on the server and "
    "grpc.max_send_message_length in the client's channel, as docs/clusters.md shows"
)
