"""The one error type for problems that the user can mend."""


class InputError(ValueError):
    """Bad data, parameters or paths. The message names the cause."""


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
