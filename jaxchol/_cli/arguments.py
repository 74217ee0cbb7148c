"""Parse and check the command line and a TOML file. No heavy library loads here."""

import argparse
import contextlib
import importlib.metadata
import math
import re
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from jaxchol._cli import limits
from jaxchol._cli import options as declared
from jaxchol._cli.tables import decoding, unpacking

_LOG_LINKS = ("poisson", "negative-binomial", "gamma", "tweedie")
_RASTER_SUFFIXES = (".tif", ".tiff", ".nc")
_IMAGE_SUFFIXES = (".png", ".pdf", ".svg")
_NOT_IN_A_FILE = {"command", "table", "config", "version"}
_NOT_WRITTEN = (".xlsx", ".xls", ".ods", ".npz", ".zip", ".gpkg", ".geojson", ".shp")


class UsageError(Exception):
    """Options that make no sense, whatever the files hold."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        settings["formatter_class"] = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, **settings)
        # Before Python 3.14, argparse takes the code in `--missing -1e30` for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _parser()
    options = parser.parse_args(argv or ["--help"])
    if options.command == "fit":
        if options.table is None and len(options.value) > 1:  # as in `--value depth wells.csv`
            options.table = Path(options.value.pop())
        if options.config:
            table, value = options.table, options.value
            from_file = _config_arguments(parser, options.config)
            # The later of two values wins; --config ends any list that the file left open.
            words = ["fit", *from_file, f"--config={options.config}", *argv[1:]]
            options = parser.parse_args(words)
            options.table, options.value = table, value or options.value
        _check_fit(options)
    if options.command == "predict":
        _check_predict(options)
    return options


def is_raster(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() in _RASTER_SUFFIXES


def _check_predict(options: argparse.Namespace) -> None:
    if sum(given is not None for given in (options.sites, options.grid, options.cell_size)) != 1:
        raise UsageError(
            "say where to predict: name a table of sites right after the model, or --grid N, or "
            "--cell-size LENGTH. Give only one of these."
        )
    if options.sites and (is_raster(options.output) or options.mask):
        raise UsageError(
            "a raster or a --mask needs --grid N or --cell-size in place of the sites."
        )
    if options.output and options.output.suffix.lower() in _NOT_WRITTEN + _IMAGE_SUFFIXES:
        raise UsageError(
            f"-o writes CSV, but the name {options.output} suggests another format. End the name "
            "in .csv, or for a grid also in .tif or .nc."
        )


def _check_fit(options: argparse.Namespace) -> None:
    if options.table is None or not options.value:
        raise UsageError(
            "TABLE and --value are required, as in "
            "`jaxchol fit wells.csv --coords east north --value depth -o model.npz`."
        )
    if options.value[1:] and (options.family != "gaussian" or options.error_sd or options.offset):
        raise UsageError("with several --value columns, drop --family, --error-sd and --offset.")
    if options.log and (options.family not in ("gaussian", "censored") or options.error_sd):
        raise UsageError("--log does not go with --error-sd, or with any --family but censored.")
    if options.plot and (options.family != "gaussian" or len(options.value) > 1):
        raise UsageError(
            "--plot needs a single --value column and --family gaussian (--log is fine). "
            "To check this model, use --holdout."
        )
    if options.lonlat and len(options.coords) not in (0, 2):
        raise UsageError("--lonlat needs two --coords: longitude, then latitude.")
    if options.anisotropic + options.separate_lengths + options.one_length > 1:
        raise UsageError("give only one of --anisotropic, --separate-lengths and --one-length.")
    if options.anisotropic and len(options.coords) == 1:
        raise UsageError("--anisotropic needs at least two --coords.")
    if options.lonlat and (options.anisotropic or options.separate_lengths):
        raise UsageError(
            "--anisotropic and --separate-lengths need flat coordinates, so they do not go with "
            "--lonlat. For a small region, leave out --lonlat. The length scales are then in "
            "degrees, and adapt to a degree of longitude being shorter than one of latitude."
        )
    if options.block_size and not options.holdout:
        raise UsageError("--block-size needs --holdout, as in --holdout 0.2.")
    if bool(options.trials) != (options.family == "binomial"):
        raise UsageError("--trials and --family binomial go together. Give both.")
    if options.limit and options.family != "censored":
        raise UsageError("--limit needs --family censored.")
    if options.family != "gaussian" and options.error_sd:
        raise UsageError("--error-sd is for --family gaussian alone.")
    if options.exposure and (options.offset or options.family not in _LOG_LINKS):
        raise UsageError(
            "--exposure replaces --offset, and needs a --family with a log link: "
            f"{', '.join(_LOG_LINKS)}."
        )


def _config_arguments(parser: argparse.ArgumentParser, path: Path) -> list[str]:
    """A TOML file as command-line arguments, so that one parser checks both."""
    text = decoding.decoded(path, b"".join(unpacking.unpacked(path).files.values()), None)
    try:
        settings = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not TOML: {error}.") from None

    defaults = vars(parser.parse_args(["fit", "table"]))
    known = [name.replace("_", "-") for name in defaults.keys() - _NOT_IN_A_FILE]
    arguments = []
    for key, value in settings.items():
        name = key.replace("_", "-")
        if name not in known:
            raise UsageError(f"{path}: unknown key {key!r}. Use {', '.join(sorted(known))}.")
        try:
            words = _as_words(name, value, defaults[name.replace("-", "_")])
            parser.parse_args(["fit", "table", *words])
        except UsageError as error:
            raise UsageError(f"{path}, key {key!r}: {error}") from None
        arguments += words
    return arguments


def _as_words(name: str, value: object, default: object) -> list[str]:
    if isinstance(default, bool):
        if not isinstance(value, bool):
            raise UsageError(f"expected true or false, not {value!r}.")
        return [f"--{name}"] if value else []
    takes_list = isinstance(default, list)
    items = value if takes_list and isinstance(value, list) else [value]
    if any(isinstance(item, bool | list | dict) for item in items):
        raise UsageError(f"expected {'a list of values' if takes_list else 'text or a number'}.")
    if any(f"--{name} COLUMN..." in group for group in declared.FIT.values()) and items:
        return [f"--{name}", *map(str, items)]
    return [f"--{name}={item}" for item in items]


def _number(kind: type, above: float, below: float, rule: str) -> Callable[[str], float]:
    def convert(text: str) -> float:
        with contextlib.suppress(ValueError):
            if above < kind(text) < below:
                return kind(text)
        raise argparse.ArgumentTypeError(f"must be {rule}, not {text!r}")

    return convert


def _whole_number(least: int, most: int) -> Callable[[str], float]:
    rule = f"a whole number from {least} to the limit of {most:,}"
    return _number(int, least - 1, most + 1, rule)


def _encoding(name: str) -> str:
    try:
        "".encode(name)
    except (LookupError, ValueError):
        raise argparse.ArgumentTypeError(f"{name!r} is unknown; try cp1252 or utf-8") from None
    return name


def _assignment(text: str) -> tuple[str, str]:
    column, _, value = text.rpartition("=")
    if not (column and value.strip()):
        raise argparse.ArgumentTypeError(f"must be COLUMN=VALUE, not {text!r}")
    return column, value


def _held_value(text: str) -> tuple[str, list[float]]:
    name, _, value = text.partition("=")
    with contextlib.suppress(ValueError):
        numbers = [float(part) for part in value.split(",")]
        if all(map(math.isfinite, numbers)):
            return name.strip(), numbers
    raise argparse.ArgumentTypeError(f"must be NAME=NUMBER, such as noise=0, not {text!r}")


def _image(name: str) -> Path:
    if not name.lower().endswith(_IMAGE_SUFFIXES):
        raise argparse.ArgumentTypeError(f"{name} must end in one of {', '.join(_IMAGE_SUFFIXES)}")
    return Path(name)


# How argparse reads each placeholder of `options`.
_KINDS: dict[str, dict[str, Any]] = {
    **{name: {} for name in ("COLUMN", "NAME", "CRS")},
    **{name: {"type": Path} for name in ("MODEL", "FILE", "TOML", "POLYGONS")},
    "IMAGE": {"type": _image},
    "COLUMN...": {"nargs": "+", "default": [], "metavar": "COLUMN"},
    "CODE": {"action": "append", "default": []},
    "SUSPECT": {"action": "append", "default": [], "metavar": "COLUMN"},
    "COLUMN=VALUE": {"type": _assignment, "action": "append", "default": []},
    "NAME=VALUE": {"type": _held_value, "action": "append", "default": []},
    "FAMILY": {"choices": declared.FAMILIES, "default": "gaussian"},
    "KERNEL": {"choices": declared.KERNELS, "default": "matern32"},
    "ENCODING": {"type": _encoding},
    "FRACTION": {"type": _number(float, 0, 1, "between 0 and 1, such as 0.5")},
    "LENGTH": {"type": _number(float, 1e-100, 1e100, "a positive number without a unit")},
    "K": {"type": _whole_number(1, limits.K)},
    "N": {"type": _whole_number(2, limits.GRID_POINTS)},
    "POINTS": {"type": _whole_number(0, limits.SHARED)},
    "SEED": {"type": _whole_number(0, 2**32 - 1), "default": 0},
}


def _parser() -> argparse.ArgumentParser:
    summary = "From a table of measurements to a map, with a Gaussian process."
    parser = _Parser(prog="jaxchol", description=summary, epilog=declared.EXAMPLES)
    version = f"jaxchol {importlib.metadata.version('jaxchol')}"
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, groups: dict, examples: str, **defaults: Any) -> None:
        own = commands.add_parser(name, help=summary, description=summary, epilog=examples)
        for title, entries in groups.items():
            group = own.add_argument_group(title)
            for usage, text in entries.items():
                names, settings = _argument(usage)
                group.add_argument(*names, help=text, **settings)
        own.set_defaults(**defaults)

    summary = "Fit a model to a table of measurements."
    command("fit", summary, declared.FIT, declared.FIT_EXAMPLES)
    summary, defaults = "Predict at sites or on a grid.", {"interval": "field", "level": 0.95}
    command("predict", summary, declared.PREDICT, declared.PREDICT_EXAMPLES, **defaults)
    summary = "Try jaxchol: map real terrain from 5 percent of its elevations."
    command("demo", summary, declared.DEMO, "example:\n  jaxchol demo", output="jaxchol-demo.png")
    return parser


def _argument(usage: str) -> tuple[list[str], dict[str, Any]]:
    """For `add_argument`, from a usage such as "--log", "[SITES]" or "-o --output FILE"."""
    *flags, kind = usage.split()
    if kind.startswith("-"):
        return [kind], {"action": "store_true"}
    if not flags:
        name, count = kind.strip("[]"), "?" if kind.startswith("[") else None
        return [name.lower()], {"type": Path, "metavar": name, "nargs": count}
    if kind.startswith("{"):
        return flags, {"choices": kind[1:-1].split(",")}
    return flags, {"metavar": kind} | _KINDS[kind]
