"""The commands' flags."""

import argparse
import shlex
from datetime import date
from typing import Any, NoReturn

from sparklsh import __version__
from sparklsh.cli.job_file import comma_separated, read_job_file
from sparklsh.errors import InputError, without_passwords

# Each flag of a model, and its Param.
MODEL_FLAGS = {
    "k": "k",
    "max_k": "maxK",
    "alpha": "alpha",
    "max_radius": "maxRadius",
    "max_size_ratio": "maxSizeRatio",
    "distance": "distanceMeasure",
    "covariance": "covarianceType",
    "rank": "rank",
    "join_modes": "joinModes",
    "sampler": "sampler",
    "assignment": "assignment",
    "target_recall": "targetRecall",
    "mini_batches": "miniBatches",
    "init_mode": "initMode",
    "max_iter": "maxIter",
    "tol": "tol",
    "seed": "seed",
    "weight": "weightCol",
    "nearest_col": "nearestCol",
    "num_nearest": "numNearest",
    "intermediate_storage_level": "intermediateStorageLevel",
    "init_steps": "initSteps",
    "solver": "solver",
    "max_block_size_in_mb": "maxBlockSizeInMB",
    "aggregation_depth": "aggregationDepth",
}


_FORMATS = ("parquet", "arrow", "csv", "jsonl", "libsvm", "npy", "workbook", "lines", "documents")
_OF_ONE_RUN = ("config", "master", "remote", "overwrite", "progress", "verbose")
_MODEL_HELP = "of sentence-transformers, by name or folder (default: all-MiniLM-L6-v2)"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(without_passwords(message))  # argparse repeats stray arguments


def _delimiter(text: str) -> str:
    text = "\t" if text in ("tab", "\\t") else text
    if len(text) != 1:
        raise argparse.ArgumentTypeError("it must be one character, or 'tab'")
    return text


def _day(text: str) -> str:
    return date.fromisoformat(text).isoformat()


def _common(parser: argparse.ArgumentParser, *, output: bool = True, imputes: bool = True) -> None:
    add = parser.add_argument
    if output:
        add("--output", metavar="DIR", help="the folder for the results (required)")
        add(
            "--overwrite",
            action=argparse.BooleanOptionalAction,
            help="replace this command's earlier results in DIR",
        )
    add(
        "--on-invalid",
        choices=("error", "skip", "impute") if imputes else ("error", "skip"),
        default="error",
        help="what missing or bad values cause (default: error)"
        + "; impute takes the column's median" * imputes,
    )
    add("--config", metavar="FILE", help="a TOML job file with these options; flags override it")
    add(
        "--master",
        metavar="URL",
        help="the Spark master (default: local[*]); spark-submit's own always wins",
    )
    add(
        "--remote",
        metavar="URL",
        help="a Spark Connect server, sc://HOST:PORT; paths are the server's",
    )
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="draw a bar (default: on a terminal)",
    )
    add("--verbose", action=argparse.BooleanOptionalAction, help="show Spark's log and full errors")
    add = parser.add_argument_group(
        "reading the input (each is detected unless given)"
    ).add_argument
    add("--format", choices=_FORMATS)
    add("--sheet", metavar="NAME", help="a workbook's sheet, or its number from 1")
    add("--encoding", metavar="NAME")
    add("--delimiter", type=_delimiter, metavar="CHAR")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    add("--header", choices=("yes", "no"))
    add(
        "--quoting",
        choices=("double", "backslash", "none"),
        help="how a quote inside quotes is written; none makes quotes plain text",
    )


def _columns(parser: argparse.ArgumentParser) -> Any:
    add = parser.add_argument_group("features").add_argument
    add(
        "--features",
        type=comma_separated,
        metavar="A,B",
        help="default: the vector column; or for a fit, every numeric column but an index, a "
        "partition key or the rows' numbers",
    )
    add("--exclude", type=comma_separated, metavar="A,B", help="columns to leave out")
    add("--id", metavar="COLUMN", help="an id, to be carried through and not compared")
    add("--describe", metavar="COLUMN", help="text for the report to show")
    add(
        "--embed",
        action="append",
        metavar="COLUMN",
        help="the features are this text's embedding; several are joined",
    )
    add("--embedding-model", metavar="NAME", help=_MODEL_HELP)
    add("--embedding-prompt", metavar="TEXT", help="put before each text, as e5 needs: 'query: '")
    return add


def _column_name(text: str) -> str:
    if not text.strip():
        raise argparse.ArgumentTypeError("it must not be empty")
    return text


def _prediction(add: Any) -> None:
    add(
        "--prediction-col",
        type=_column_name,
        default="prediction",
        metavar="NAME",
        help="the column for each row's cluster (default: prediction)",
    )


def _nearest(add: Any) -> None:
    add(
        "--nearest-col",
        "--nearest",
        metavar="NAME",
        help="k-means: add a column of each row's nearest clusters and its distances to them",
    )
    add("--num-nearest", type=int, metavar="N", help="how many that column lists (default: 8)")


def _applying(parser: argparse.ArgumentParser) -> Any:
    """For the commands that take a saved model."""
    add = parser.add_argument
    add("model", metavar="MODEL", help="the model folder that fit wrote")
    add("input", nargs="?", metavar="INPUT")
    _common(parser)
    parser.set_defaults(on_invalid=None)  # impute if the fit did
    add("--id", metavar="COLUMN", help="an id, to be carried through as written")
    add("--embedding-model", metavar="NAME", help="where it has moved since the fit")
    return add


def _fitting(parser: argparse.ArgumentParser) -> None:
    add = _columns(parser)
    add("--weight", metavar="COLUMN", help="row weights")
    add(
        "--standardize",
        action=argparse.BooleanOptionalAction,
        help="scale each feature to mean 0 and variance 1",
    )
    add(
        "--project",
        nargs="?",
        type=float,
        const=0.0,
        metavar="SIZE",
        help="project at random first: to SIZE dimensions, or with eps=SIZE if that is below 1",
    )
    add = parser.add_argument_group("model").add_argument
    add(
        "--algorithm",
        choices=("em", "kmeans"),
        help="default: em, a Gaussian mixture; with --embed, kmeans under cosine",
    )
    add("--k", type=int, metavar="N", help="the number of clusters (default: inferred)")
    add("--max-k", type=int, metavar="N")
    add("--alpha", type=float, help="4 gives about twice the clusters, and 0.25 half")
    add(
        "--max-radius",
        type=float,
        metavar="R",
        help="k-means: open a cluster for rows farther than R from all centres",
    )
    add("--distance", choices=("euclidean", "cosine"), help="k-means")
    add(
        "--covariance-type",
        "--covariance",
        dest="covariance",
        choices=("full", "lowrank", "diag", "spherical"),
        help="em (default: full, or lowrank for over 128 features)",
    )
    add("--rank", type=int, metavar="N", help="em: a lowrank covariance's directions (default: 16)")
    add(
        "--sampler", choices=("auto", "exact", "signs", "buckets", "bounds", "collisions", "tables")
    )
    add("--target-recall", type=float, metavar="SHARE")
    add("--max-iter", type=int, metavar="N")
    add("--tol", type=float)
    add("--seed", type=int, metavar="N")
    add("--max-size-ratio", type=float, metavar="R", help="k-means: at most R times the mean size")
    add("--mini-batches", type=int, metavar="N", help="k-means: updates in a pass")
    add("--init-mode", choices=("k-means||", "random"), help="k-means")
    add("--intermediate-storage-level", metavar="LEVEL", help="k-means")
    add("--assignment", choices=("nearest", "sample", "soft"))
    add(
        "--join-modes", action=argparse.BooleanOptionalAction, help="em; off for a density estimate"
    )
    _prediction(add)
    _nearest(add)
    add = parser.add_argument_group("hints of MLlib's, which have no effect").add_argument
    add("--init-steps", type=int, metavar="N")
    add("--solver", choices=("auto", "row", "block"))
    add("--max-block-size-in-mb", type=float, metavar="MB")
    add("--aggregation-depth", type=int, metavar="N")


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    top = _Parser(prog="sparklsh", description="Clustering on Apache Spark.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=__version__)
    group = top.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return group.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    fit = command("fit", "cluster the rows of a table")
    fit.add_argument(
        "input",
        nargs="?",
        metavar="INPUT",
        help="a file, folder or pattern: any path or URI that Spark can reach",
    )
    _common(fit)
    _fitting(fit)
    fit.add_argument(
        "--warm-start",
        metavar="MODEL",
        help="start from this model, with its features, settings and cluster numbers",
    )

    add = _applying(command("predict", "assign rows to the clusters of a saved model"))
    add("--exact", action=argparse.BooleanOptionalAction, help="compare a row with every cluster")
    _prediction(add)
    _nearest(add)

    add = _applying(command("update", "add new rows to a saved model, keeping its cluster numbers"))
    add("--describe", metavar="COLUMN", help="text for the report to show")
    _prediction(add)

    add = _applying(command("subset", "choose rows that are spread evenly over their subjects"))
    add("--rows", type=int, metavar="N", help="how many (required)")
    add("--seed", type=int, metavar="N", help="default: the model's")

    cocluster = command("cocluster", "cluster both ends of an edge list")
    cocluster.add_argument("input", nargs="?", metavar="EDGES")
    _common(cocluster, imputes=False)
    cocluster.add_argument("--row", metavar="COLUMN", help="default: the first column")
    cocluster.add_argument("--col", metavar="COLUMN", help="default: the second column")
    cocluster.add_argument("--row-clusters", type=int, metavar="N", help="default: inferred")
    cocluster.add_argument("--col-clusters", type=int, metavar="N", help="default: inferred")
    cocluster.add_argument("--max-iter", type=int, metavar="N")
    cocluster.add_argument("--seed", type=int, metavar="N")

    dedup = command("dedup", "mark the rows that nearly repeat another")
    dedup.add_argument("input", nargs="?", metavar="INPUT")
    _common(dedup, imputes=False)
    _columns(dedup)
    dedup.set_defaults(weight=None)
    dedup.add_argument("--min-similarity", type=float, metavar="COSINE", help="default: 0.9")
    dedup.add_argument("--against", metavar="PATH", help="compare with this table, and not within")
    dedup.add_argument("--priority", metavar="COLUMN", help="keep the row with the higher value")
    dedup.add_argument("--similarity", metavar="NAME", help="add a column of the cosines")
    dedup.add_argument("--group", metavar="NAME", help="add a column of the kept rows' ids")
    dedup.add_argument(
        "--chains",
        action=argparse.BooleanOptionalAction,
        help="also mark rows that repeat only marked rows (default: only copies of kept rows)",
    )
    dedup.add_argument(
        "--check-threshold",
        action=argparse.BooleanOptionalAction,
        help="stop if unrelated rows would reach --min-similarity by chance (default: stop)",
    )
    dedup.add_argument("--target-recall", type=float, metavar="SHARE")
    dedup.add_argument("--seed", type=int, metavar="N")

    nightly = command("nightly", "one step of a scheduled fit")
    nightly.add_argument("step", choices=("fit", "gate", "publish"))
    nightly.add_argument("input", nargs="?", metavar="INPUT", help="for the fit step")
    nightly.add_argument(
        "--root", metavar="DIR", required=True, help="holds runs/DATE and published/DATE"
    )
    nightly.add_argument("--date", type=_day, metavar="YYYY-MM-DD", required=True)
    _common(nightly, output=False)
    _fitting(nightly)
    nightly.add_argument(
        "--update",
        action=argparse.BooleanOptionalAction,
        help="update the last published model, so that its numbers keep their meanings",
    )
    add = nightly.add_argument_group("gate").add_argument
    add(
        "--max-skipped",
        type=float,
        default=0.05,
        metavar="SHARE",
        help="of the rows (default: 0.05)",
    )
    add(
        "--max-k-change",
        type=float,
        default=0.5,
        metavar="SHARE",
        help="of the last published k (default: 0.5)",
    )
    add(
        "--max-spread-rise",
        type=float,
        default=0.25,
        metavar="SHARE",
        help="of the variance within clusters (default: 0.25)",
    )
    return top, dict(group.choices)


def parse(arguments: list[str] | None) -> argparse.Namespace:
    top, commands = _parsers()
    options = top.parse_args(arguments)
    if options.config:
        from_file = read_job_file(options.config, commands[options.command])
        if getattr(options, "features", None) or getattr(options, "exclude", None):
            from_file |= {"features": None, "exclude": None, "embed": None}  # it replaces any
        if getattr(options, "embed", None):
            from_file |= {"features": None, "exclude": None, "embed": None}
        commands[options.command].set_defaults(**from_file)
        options = top.parse_args(arguments)
    if options.input is None and getattr(options, "step", "fit") == "fit":
        raise InputError("the input is missing; give its path after the command")
    if not getattr(options, "output", True):
        raise InputError("--output DIR is missing")
    if options.command == "subset" and options.rows is None:
        raise InputError("--rows N is missing")
    if getattr(options, "features", None) and options.exclude:
        raise InputError("give --features or --exclude, not both")
    if getattr(options, "embed", None) and options.features:
        raise InputError("give --embed or --features, not both")
    if options.master and options.remote:
        raise InputError("give --master or --remote, not both")
    return options


def as_fit(options: argparse.Namespace, **changes: Any) -> argparse.Namespace:
    """A copy of any command's options, with the defaults of `fit` for those that it lacks."""
    defaults = vars(_parsers()[1]["fit"].parse_args([])) | {"update": None}
    return argparse.Namespace(**defaults | vars(options) | changes)


def fit_command(options: argparse.Namespace) -> str:
    """The shell command that fits with these options, for a report that others may see."""
    words = ["sparklsh", "fit"]
    for action in _parsers()[1]["fit"]._actions:
        value = getattr(options, action.dest, None)
        if value in (None, action.default) or action.dest in _OF_ONE_RUN:
            continue
        if isinstance(action, argparse.BooleanOptionalAction):
            words.append(action.option_strings[not value])
        elif action.type is comma_separated:
            words += action.option_strings[0], ",".join(value)
        else:
            for each in value if isinstance(value, list) else [value]:
                words += *action.option_strings[:1], without_passwords(str(each))
    return shlex.join(words)
