"""The commands' flags. Those that set a Param come from the tables in `sparklsh.options`."""

import argparse
import shlex
from datetime import date
from typing import Any, NoReturn

from sparklsh import __version__
from sparklsh.cli.job_file import comma_separated, read_job_file
from sparklsh.errors import InputError, without_passwords
from sparklsh.options import (
    COCLUSTERING,
    DEDUPLICATION,
    KMEANS,
    MIXTURE,
    NEIGHBORS,
    TABLE_ENCODER,
    Option,
    Table,
)

ALGORITHMS = {"em": MIXTURE, "kmeans": KMEANS}
_FORMATS = (
    *("parquet", "arrow", "csv", "jsonl", "libsvm", "npy", "workbook", "lines", "documents"),
    "table",
)
_OF_ONE_RUN = ("config", "master", "remote", "overwrite", "progress", "verbose")
_VALUES = {"int": (int, "N"), "float": (float, "X"), "str": (str, "COLUMN")}  # type and metavar
_SWITCH = argparse.BooleanOptionalAction  # gives both --name and --no-name


class Flags(argparse.Namespace):
    """Holds the value of each of a command's flags, by name. It cannot be changed in place."""

    def __init__(self, **values: Any) -> None:
        vars(self).update(values)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"cannot set '{name}'; use `replace`")

    def replace(self, **changes: Any) -> "Flags":
        return Flags(**vars(self) | changes)

    def params(self, table: Table) -> dict[str, Any]:
        """Return the value of each of the table's Params whose flag was given."""
        values = {}
        for name, option in table.items():
            if option.flag:
                values[name] = vars(self).get(option.flag.removeprefix("--").replace("-", "_"))
        return {name: value for name, value in values.items() if value is not None}


def parse(arguments: list[str] | None) -> Flags:
    """Read the command line, and fill in from any job file what it leaves out."""
    top, commands = _parsers()
    options = top.parse_args(arguments)
    defaults: dict[str, Any] = {}
    if options.config:
        defaults = read_job_file(options.config, commands[options.command])
        choosing = ("features", "exclude", "embed")  # one such flag replaces all three keys
        if any(getattr(options, name, None) for name in choosing):
            defaults |= dict.fromkeys(choosing)
    if getattr(options, "warm_start", None) or defaults.get("warm_start"):
        defaults.setdefault("on_invalid", None)  # impute if that model's fit did
    commands[options.command].set_defaults(**defaults)
    options = top.parse_args(arguments)
    values = vars(options)
    if options.input is None and values.get("step", "fit") == "fit":
        raise InputError("the input is missing; give its path after the command")
    if "output" in values and not options.output:
        raise InputError("--output DIR is missing")
    if options.command == "subset" and options.rows is None:
        raise InputError("--rows N is missing")
    for one, other in (("features", "exclude"), ("embed", "features"), ("master", "remote")):
        if values.get(one) and values.get(other):
            raise InputError(f"give --{one} or --{other}, not both")
    return Flags(**values)


def as_fit(options: Flags, **changes: Any) -> Flags:
    """Return another command's flags as those of `fit`, with defaults for any that it lacks."""
    defaults = vars(_parsers()[1]["fit"].parse_args([]))
    return Flags(**defaults | vars(options) | changes)


def fit_command(options: Flags) -> str:
    """Write the shell command that fits with these flags, for a report that others may see."""
    words = ["sparklsh", "fit"]
    for action in _parsers()[1]["fit"]._actions:
        value = getattr(options, action.dest, None)
        if value in (None, action.default) or action.dest in _OF_ONE_RUN:
            continue
        if isinstance(action, _SWITCH):
            on, off = action.option_strings
            words.append(on if value else off)
        elif action.type is comma_separated:
            words += [*action.option_strings, ",".join(value)]
        else:
            for each in value if isinstance(value, list) else [value]:
                words += [*action.option_strings, without_passwords(str(each))]
    return shlex.join(words)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(without_passwords(message))  # argparse repeats stray arguments


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """Return the program's parser, and each command's by its name."""
    top = _Parser(prog="sparklsh", description="Clustering on Apache Spark.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True)
    for name, purpose, add_flags in (
        ("fit", "cluster the rows of a table", _fit),
        ("predict", "assign rows to the clusters of a saved model", _predict),
        ("update", "add new rows to a saved model, keeping its cluster numbers", _update),
        ("subset", "choose rows that are spread evenly over their subjects", _subset),
        ("cocluster", "cluster both ends of an edge list", _cocluster),
        ("dedup", "mark the rows that nearly repeat another", _dedup),
        ("neighbors", "list each row's nearest rows", _neighbors),
        ("nightly", "one step of a scheduled fit", _nightly),
    ):
        add_flags(commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False))
    return top, dict(commands.choices)


def _fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", nargs="?", metavar="INPUT", help="a file, folder or pattern that Spark can reach")
    _common_flags(parser)
    _fitting_flags(parser)
    add(
        "--warm-start",
        metavar="MODEL",
        help="start from this model, with its features, settings and cluster numbers",
    )
    parser.set_defaults(update=False)  # `update` and `nightly` run this command with it set


def _predict(parser: argparse.ArgumentParser) -> None:
    _saved_model_flags(parser)
    parser.add_argument("--exact", action=_SWITCH, help="compare a row with every cluster")
    _prediction_flag(parser)
    for name in ("nearestCol", "numNearest"):
        _param_flag(parser, {"kmeans": KMEANS[name]}, prefix="kmeans: ")


def _update(parser: argparse.ArgumentParser) -> None:
    _saved_model_flags(parser)
    _describe_flag(parser)
    _prediction_flag(parser)


def _subset(parser: argparse.ArgumentParser) -> None:
    _saved_model_flags(parser)
    parser.add_argument("--rows", type=int, metavar="N", help="how many (required)")
    parser.add_argument("--seed", type=int, metavar="N", help="default: the model's")


def _cocluster(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", nargs="?", metavar="EDGES")
    _common_flags(parser, imputes=False)
    parser.add_argument("--row", metavar="COLUMN", help="default: the first column")
    parser.add_argument("--col", metavar="COLUMN", help="default: the second column")
    _param_flags(parser, {"cocluster": COCLUSTERING})


def _dedup(parser: argparse.ArgumentParser) -> None:
    _describe_flag(_comparing_flags(parser))
    _param_flags(parser, {"dedup": DEDUPLICATION})
    parser.set_defaults(distance="cosine")


def _neighbors(parser: argparse.ArgumentParser) -> None:
    _comparing_flags(parser)
    _param_flags(parser, {"neighbors": NEIGHBORS})
    # Reading the input depends on these two, and comes before any Param's default.
    parser.set_defaults(
        distance=NEIGHBORS["distanceMeasure"].default,
        neighbors_col=NEIGHBORS["neighborsCol"].default,
    )
    parser.set_defaults(describe=None, priority=None)


def _nightly(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("step", choices=("fit", "gate", "publish"))
    add("input", nargs="?", metavar="INPUT", help="for the fit step")
    add("--root", metavar="DIR", required=True, help="holds runs/DATE and published/DATE")
    add("--date", type=_day, metavar="YYYY-MM-DD", required=True)
    _common_flags(parser, output=False)
    _fitting_flags(parser)
    add(
        "--update",
        action=_SWITCH,
        help="update the last published model, so that its numbers keep their meanings",
    )
    gate = parser.add_argument_group("gate")
    for flag, limit, whole in (
        ("--max-skipped", 0.05, "the rows"),
        ("--max-k-change", 0.5, "the last published k"),
        ("--max-spread-rise", 0.25, "the variance within clusters"),
    ):
        text = f"of {whole} (default: {limit})"
        gate.add_argument(flag, type=float, default=limit, metavar="SHARE", help=text)


def _common_flags(
    parser: argparse.ArgumentParser, *, output: bool = True, imputes: bool = True
) -> None:
    add = parser.add_argument
    if output:
        add("--output", metavar="DIR", help="the folder for the results (required)")
        add("--overwrite", action=_SWITCH, help="replace this command's earlier results in DIR")
    choices, text = ["error", "skip"], "what missing or bad values cause (default: error)"
    if imputes:
        choices.append("impute")
        text += "; impute takes the column's median"
    add("--on-invalid", choices=choices, default="error", help=text)
    add("--config", metavar="FILE", help="a TOML job file with these options; flags override it")
    add("--master", metavar="URL", help="the Spark master (default: local[*]); spark-submit's wins")
    add("--remote", metavar="sc://HOST:PORT", help="a Spark Connect server; paths are the server's")
    add("--progress", action=_SWITCH, help="draw a bar (default: on a terminal)")
    add("--verbose", action=_SWITCH, help="show Spark's log and full errors")

    add = parser.add_argument_group("reading the input (detected unless given)").add_argument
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


def _feature_flags(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("features")
    add = group.add_argument
    add(
        "--features",
        type=comma_separated,
        metavar="A,B",
        help="default: the vector column; or for a fit, every numeric column but an index, a "
        "partition key or the rows' numbers. A fit also takes categories and dates that are named",
    )
    add("--exclude", type=comma_separated, metavar="A,B", help="columns to leave out")
    add("--id", metavar="COLUMN", help="an id, to be carried through and not compared")
    add(
        "--embed",
        action="append",
        metavar="COLUMN",
        help="the features are this text's embedding; several are joined",
    )
    add(
        "--embedding-model",
        metavar="NAME",
        help="of sentence-transformers, by name or folder (default: all-MiniLM-L6-v2)",
    )
    add("--embedding-prompt", metavar="TEXT", help="put before each text, as e5 needs: 'query: '")
    return group


def _describe_flag(group: Any) -> None:
    group.add_argument("--describe", metavar="COLUMN", help="text for the report to show")


def _comparing_flags(parser: argparse.ArgumentParser) -> Any:
    """Add the flags of a command that compares rows with rows. Returns the features' group."""
    parser.add_argument("input", nargs="?", metavar="INPUT")
    _common_flags(parser, imputes=False)
    parser.add_argument("--against", metavar="PATH", help="compare with this table, and not within")
    parser.set_defaults(weight=None)
    return _feature_flags(parser)


def _fitting_flags(parser: argparse.ArgumentParser) -> None:
    features = _feature_flags(parser)
    _describe_flag(features)
    add = features.add_argument
    scaling, logs = TABLE_ENCODER["standardize"], TABLE_ENCODER["logSkewed"]
    add(scaling.flag, action=_SWITCH, help=scaling.help)
    add(logs.flag, action=_SWITCH, help=f"{logs.help} (default: for em, and with --standardize)")
    add(
        "--project",
        nargs="?",
        type=float,
        const=0.0,
        metavar="SIZE",
        help="project at random first: to SIZE dimensions, or with eps=SIZE if that is below 1",
    )
    model = parser.add_argument_group("model")
    model.add_argument(
        "--algorithm",
        choices=list(ALGORITHMS),
        help="default: em, a Gaussian mixture, with lowrank covariances for over 128 features; "
        "with --embed, kmeans under cosine",
    )
    _param_flags(model, ALGORITHMS)
    _prediction_flag(model)


def _saved_model_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="the model folder that fit wrote")
    add("input", nargs="?", metavar="INPUT")
    _common_flags(parser)
    parser.set_defaults(on_invalid=None)  # impute if the fit did
    add("--id", metavar="COLUMN", help="an id, to be carried through as written")
    add("--embedding-model", metavar="NAME", help="where it has moved since the fit")


def _prediction_flag(group: Any) -> None:
    """Add --prediction-col. Unlike its Param, it may not be empty, and no model's value counts."""
    option = KMEANS["predictionCol"]
    text = f"{option.help} (default: {option.default})"
    group.add_argument(
        "--prediction-col", type=_not_empty, default=option.default, metavar="NAME", help=text
    )


def _param_flags(group: Any, tables: dict[str, Table]) -> None:
    """Add the flags of a command's algorithms. An option that several have gets one flag."""
    by_flag: dict[str, dict[str, Option]] = {}
    for algorithm, table in tables.items():
        for option in table.values():
            if option.flag:
                by_flag.setdefault(option.flag, {})[algorithm] = option
    for versions in by_flag.values():
        prefix = "" if len(versions) == len(tables) else f"{', '.join(versions)}: "
        _param_flag(group, versions, prefix)


def _param_flag(group: Any, versions: dict[str, Option], prefix: str) -> None:
    """Add one flag, given each algorithm's option. Its default is None: the Param stays unset."""
    option, *others = versions.values()
    text = prefix + option.help
    if any(other.default != option.default for other in others):
        defaults = (f"{each.default} for {algorithm}" for algorithm, each in versions.items())
        text += f" (default: {', '.join(defaults)})"
    elif option.default is not None:
        text += f" (default: {option.default})"
    if option.kind == "bool":
        group.add_argument(option.flag, action=_SWITCH, help=text)
    elif option.choices:
        choices = dict.fromkeys(choice for each in versions.values() for choice in each.choices)
        group.add_argument(option.flag, choices=list(choices), help=text)
    else:
        kind, metavar = _VALUES[option.kind]
        group.add_argument(option.flag, type=kind, metavar=metavar, help=text)


def _delimiter(text: str) -> str:
    text = "\t" if text in ("tab", "\\t") else text
    if len(text) != 1:
        raise argparse.ArgumentTypeError("it must be one character, or 'tab'")
    return text


def _day(text: str) -> str:
    return date.fromisoformat(text).isoformat()


def _not_empty(text: str) -> str:
    if not text.strip():
        raise argparse.ArgumentTypeError("it must not be empty")
    return text
