"""The options, from the command line or a TOML file. Only the standard library loads here."""

import argparse
import codecs
import contextlib
import math
import re
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from jaxchol._cli import limits

# The Matérn smoothness of each kernel that fixes one.
SMOOTHNESS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}
KERNELS = [*SMOOTHNESS, "matern", "squared-exponential"]
FAMILIES = [
    "gaussian", "bernoulli", "probit", "binomial", "beta", "poisson", "negative-binomial",
    "gamma", "tweedie", "student-t", "censored",
]  # fmt: skip
_LOG_LINKS = ("poisson", "negative-binomial", "gamma", "tweedie")
_RASTER_SUFFIXES = (".tif", ".tiff", ".nc")

_EXAMPLES = """\
examples:
  jaxchol demo
  jaxchol fit wells.csv --coords east north --value depth -o model.npz
  jaxchol predict model.npz sites.csv -o predictions.csv
  jaxchol predict model.npz --grid 300 -o grid.csv --plot map.png

`jaxchol COMMAND --help` lists a command's options."""

_FILE_LIMITS = f"{limits.ROWS:,} rows, {limits.UNPACKED_BYTES / 2**30:g} GiB a file once unpacked"

_FIT_EXAMPLES = f"""\
examples:
  jaxchol fit wells.csv --coords east north --value depth -o model.npz
  jaxchol fit soil.xlsx --coords x y --value zinc --covariates elev --holdout 0.2
  jaxchol fit points.gpkg --value zinc --log --covariates soil --plot checks.png -o zinc.npz
  jaxchol fit rain.csv --coords x y --value mm --anisotropic --holdout 0.2 --block-size 5000
  jaxchol fit wind.csv.gz --coords lon lat --lonlat --time date --value speed -o wind.npz
  jaxchol fit soil.csv --coords x y --value cadmium nickel zinc -o soil.npz
  jaxchol fit sets.csv --coords x y --value catch --family poisson --exposure hooks
  jaxchol fit wells.csv --config wells.toml -o model.npz

where wells.toml holds options by their long names:
  coords = ["east", "north"]
  value = "depth"
  missing = [-999]

limits: {_FILE_LIMITS}, k up to {limits.K}"""

_PREDICT_EXAMPLES = f"""\
examples:
  jaxchol predict model.npz sites.csv -o predictions.csv
  jaxchol predict model.npz --grid 300 -o grid.csv --plot map.png
  jaxchol predict wind.npz --grid 200 --at date=2020-03-04 -o wind.csv
  jaxchol predict model.npz --grid 300 -o depth.tif --crs EPSG:25832
  jaxchol predict zinc.npz --cell-size 50 --mask county.gpkg -o zinc.tif

limits: {_FILE_LIMITS}, k up to {limits.K},
{limits.GRID_POINTS:,} grid points"""


class UsageError(Exception):
    """Options that make no sense, whatever the files hold."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings
        )
        # Before Python 3.14, argparse takes the code in `--missing -1e30` for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        from importlib.metadata import version

        print(f"jaxchol {version('jaxchol')}")
        parser.exit()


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
            options = parser.parse_args(
                ["fit", *from_file, f"--config={options.config}", *argv[1:]]
            )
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
    if options.sites and is_raster(options.output):
        raise UsageError(
            f"{options.output} needs --grid N or --cell-size. For a table of sites, write .csv."
        )
    if options.sites and options.mask:
        raise UsageError(
            "--mask limits a grid. Give --grid N or --cell-size in place of the sites."
        )
    if options.crs is not None and not (is_raster(options.output) or options.mask):
        raise UsageError(
            "--crs has no effect here. It is used only with --mask, or with an output whose name "
            f"ends in {', '.join(_RASTER_SUFFIXES)}."
        )


def _check_fit(options: argparse.Namespace) -> None:
    if options.table is None:
        raise UsageError("the following arguments are required: TABLE. See `jaxchol fit --help`.")
    if len(options.value) > 1 and (
        options.family != "gaussian"
        or options.error_sd
        or options.offset
        or options.latent == "yes"
    ):
        raise UsageError(
            "with several --value columns, leave out --family, --error-sd, --offset and --latent."
        )
    if not options.value:
        raise UsageError(
            "--value is required, as in "
            "`jaxchol fit wells.csv --coords east north --value depth -o model.npz`."
        )
    if options.log and options.family not in ("gaussian", "censored"):
        raise UsageError(f"--log does not go with --family {options.family}. Give one of the two.")
    if options.log and options.error_sd:
        raise UsageError(
            "--log does not go with --error-sd. Fit a column of logarithms, with their errors."
        )
    if options.plot and (options.family != "gaussian" or len(options.value) > 1):
        raise UsageError(
            "--plot needs a single --value column and --family gaussian (--log is fine). "
            "To check this model, use --holdout."
        )
    if options.lonlat and len(options.coords) not in (0, 2):
        raise UsageError("--lonlat needs two --coords: longitude, then latitude.")
    if options.anisotropic and options.separate_lengths:
        raise UsageError(
            "--anisotropic includes what --separate-lengths does. Give one of the two."
        )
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
    if options.family != "gaussian" and (options.error_sd or options.latent or options.reml):
        raise UsageError("--error-sd, --latent and --reml are for --family gaussian alone.")
    if options.reml and options.latent == "yes":
        raise UsageError("--reml does not go with --latent yes.")
    if options.exposure and (options.offset or options.family not in _LOG_LINKS):
        raise UsageError(
            "--exposure replaces --offset, and needs a --family with a log link: "
            f"{', '.join(_LOG_LINKS)}."
        )


def _config_arguments(parser: argparse.ArgumentParser, path: Path) -> list[str]:
    """A TOML file as command-line arguments, so that one parser checks both."""
    with path.open("rb") as file:
        data = file.read(limits.CONFIG_BYTES + 1)
    if len(data) > limits.CONFIG_BYTES:
        raise UsageError(f"{path} is over {limits.CONFIG_BYTES:,} bytes: is it a file of options?")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        settings = tomllib.loads(data.decode("utf-16" if wide else "utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not TOML in UTF-8: {error}.") from None

    defaults = vars(parser.parse_args(["fit", "table"]))
    known = [name.replace("_", "-") for name in defaults.keys() - {"command", "table", "config"}]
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
    if name in ("coords", "covariates", "classes", "groups", "value") and items:
        return [f"--{name}", *map(str, items)]
    return [f"--{name}={item}" for item in items]


def _whole_number(least: int, most: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (re.fullmatch(r"\d{1,20}", text) and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(
                f"must be a whole number from {least} to the limit of {most:,}, not {text!r}"
            )
        return int(text)

    return convert


def _fraction(text: str) -> float:
    if not (re.fullmatch(r"\d*\.?\d+(e-\d+)?", text) and 0 < float(text) < 1):
        raise argparse.ArgumentTypeError(f"must lie between 0 and 1, such as 0.5, not {text!r}")
    return float(text)


def _length(text: str) -> float:
    if not (re.fullmatch(r"\d*\.?\d+(e[-+]?\d\d?)?", text) and 0 < float(text) < float("inf")):
        raise argparse.ArgumentTypeError(f"must be a positive number without a unit, not {text!r}")
    return float(text)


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


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxchol",
        description="From a table of measurements to a map, with a Gaussian process.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action=_Version, nargs=0, default=argparse.SUPPRESS,
                        help="show the version and exit")  # fmt: skip
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, examples: str) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        return commands.add_parser(name, help=summary, description=description, epilog=examples)

    _add_fit_options(command("fit", "fit a model to a table of measurements", _FIT_EXAMPLES))
    _add_predict_options(command("predict", "predict at sites or on a grid", _PREDICT_EXAMPLES))
    demo = command(
        "demo",
        "try jaxchol: map real terrain from 5 percent of its elevations",
        "example:\n  jaxchol demo",
    )
    demo.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("jaxchol-demo.png"),
        metavar="IMAGE",
        help="the picture to write (default: %(default)s)",
    )
    return parser


def _add_fit_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "table",
        type=Path,
        nargs="?",
        metavar="TABLE",
        help="the measurements: a CSV or other text table, a GSLIB or .xlsx file (each may be "
        "compressed), or points in a GeoPackage, GeoJSON file or shapefile",
    )
    add("-o", "--output", type=Path, metavar="MODEL", help="where to save the model")
    add(
        "--plot",
        type=Path,
        metavar="IMAGE",
        help="draw the variogram and the leave-one-out residuals, to check the fit",
    )
    add(
        "--config",
        type=Path,
        metavar="TOML",
        help="read options from this file; options on the command line override it",
    )

    add = parser.add_argument_group("columns").add_argument
    add(
        "--coords",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="the coordinates, east before north (required, except for a GIS file)",
    )
    add(
        "--value",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="the measured values (required); several columns are modelled jointly (cokriging)",
    )
    add("--lonlat", action="store_true", help="--coords are longitude and latitude in degrees")
    add(
        "--crs",
        metavar="CODE",
        help="the coordinate reference system, such as EPSG:28992; the model keeps it for masks "
        "and rasters",
    )
    add(
        "--time",
        metavar="COLUMN",
        help="dates or numbers, for a space-time model; time gets its own length scale",
    )
    add(
        "--covariates",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="predictors of a linear mean; a column of text is categorical",
    )
    add(
        "--classes",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="categorical covariates, even if they are coded as numbers",
    )
    add(
        "--groups",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="labels such as a laboratory or a vessel; each level gets a random intercept",
    )
    add(
        "--error-sd",
        metavar="COLUMN",
        help="each row's known measurement error, as a standard deviation",
    )
    add(
        "--offset",
        metavar="COLUMN",
        help="a known term of the mean, on the link scale (log for counts)",
    )
    add("--exposure", metavar="COLUMN", help="effort or area; its logarithm is used as the offset")
    add("--trials", metavar="COLUMN", help="for --family binomial, the number of trials")
    add(
        "--limit",
        metavar="COLUMN",
        help="for --family censored, the detection limit; cells such as <0.5 do not need it",
    )

    add = parser.add_argument_group("model").add_argument
    add(
        "--log",
        action="store_true",
        help="fit the logarithms of skewed values; predictions are still in the data's unit",
    )
    add(
        "--family",
        choices=FAMILIES,
        default="gaussian",
        metavar="NAME",
        help=f"the values' distribution: {', '.join(FAMILIES)} (default: %(default)s)",
    )
    add(
        "--latent",
        choices=["yes", "no"],
        help="model the noise-free field as a latent variable, which is slower but more accurate "
        "in heavy Gaussian noise (default: chosen by the fit)",
    )
    add(
        "--kernel",
        choices=KERNELS,
        default="matern32",
        metavar="NAME",
        help="from rough to smooth: exponential, matern32 (default), matern52, "
        "squared-exponential; or matern, which estimates the smoothness",
    )
    add(
        "--anisotropic",
        action="store_true",
        help="let the length scale depend on direction, and estimate the directions",
    )
    add(
        "--separate-lengths",
        action="store_true",
        help="estimate a length scale for each coordinate, such as depth and easting",
    )
    add(
        "--fix",
        type=_held_value,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="hold a parameter at a known value, such as noise=0 (no nugget) or lengthscale=300; "
        "may be repeated",
    )
    add("--reml", action="store_true", help="estimate by restricted maximum likelihood")
    add("-k", "--k", type=_whole_number(1, limits.K), help=_K_HELP)
    add(
        "--shared",
        type=_whole_number(0, limits.SHARED),
        metavar="N",
        help="points across the region on which every point is also conditioned (default: chosen "
        "to be close to the exact process, or none with -k)",
    )
    add(
        "--holdout",
        type=_fraction,
        metavar="FRACTION",
        help="test the model: refit without this fraction of the rows, and score the predictions "
        "of them; whole sites are held out at random",
    )
    add(
        "--block-size",
        type=_length,
        metavar="LENGTH",
        help="with --holdout, hold out whole blocks of this width, in the coordinates' unit (km "
        "with --lonlat)",
    )
    add(
        "--seed",
        type=_whole_number(0, 2**32 - 1),
        default=0,
        help="the random seed of --holdout (default: 0)",
    )
    _add_reading_options(parser)


_K_HELP = (
    "how many neighbours each point is conditioned on; more is slower and closer to the exact "
    "Gaussian process (default: chosen by the fit)"
)


def _add_predict_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a model saved by `jaxchol fit -o`")
    add(
        "sites",
        type=Path,
        nargs="?",
        metavar="SITES",
        help="where to predict: a table or GIS file with the model's coordinates and covariates",
    )
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="where to write: CSV, or for a grid also GeoTIFF (.tif) or NetCDF (.nc) (default: "
        "print CSV)",
    )
    add(
        "--crs",
        metavar="CODE",
        help="the coordinate reference system, such as EPSG:28992, if the model has none; used "
        "for .tif, .nc and --mask",
    )
    add("--plot", type=Path, metavar="IMAGE", help="also draw a map: .png, .pdf or .svg")
    add(
        "--value",
        metavar="COLUMN",
        help="which variable to plot, if the model has several (default: the first)",
    )
    add(
        "--grid",
        type=_whole_number(2, limits.GRID_POINTS),
        metavar="N",
        help="predict on a grid that spans the data, with N points along each coordinate",
    )
    add(
        "--cell-size",
        type=_length,
        metavar="LENGTH",
        help="predict on a grid of square cells of this width, in the coordinates' unit (degrees "
        "for a --lonlat model)",
    )
    add(
        "--mask",
        type=Path,
        metavar="POLYGONS",
        help="predict only inside the polygons of this GIS file",
    )
    add(
        "--at",
        type=_assignment,
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="use one value of a time, covariate or coordinate at every site; may be repeated",
    )
    add(
        "--interval",
        choices=["field", "observation"],
        default="field",
        help="whether sd, lower and upper describe the noise-free field (default) or a new "
        "measurement",
    )
    add("--level", type=_fraction, default=0.95, help="the interval's probability (default: 0.95)")
    add("-k", "--k", type=_whole_number(1, limits.K), help=_K_HELP)
    _add_reading_options(parser)


def _add_reading_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the table").add_argument
    add(
        "--missing",
        action="append",
        default=[],
        metavar="CODE",
        help="a code for a missing value, such as -999; may be repeated",
    )
    add(
        "--decimal",
        choices=["point", "comma"],
        help="the decimal mark, if a number such as 1,234 is ambiguous",
    )
    add(
        "--date-order",
        choices=["dmy", "mdy"],
        help="day or month first, if a date such as 03/04/2020 is ambiguous",
    )
    add(
        "--encoding",
        type=_encoding,
        metavar="NAME",
        help="the text's encoding, such as cp1250 (default: detected)",
    )
    add(
        "--sheet",
        metavar="NAME",
        help="the sheet to read, if a workbook has several with these columns",
    )
    add("--layer", metavar="NAME", help="the layer to read, if a GIS file has several")
