"""The command line."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import jaxchol as jc
from experiments._running.base import Stop
from experiments._running.config import read_config
from experiments._running.runner import run


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    out = options.out or Path("results", options.config.stem + ("-quick" if options.quick else ""))
    jc.setup()
    try:
        experiment = read_config(options.config, options.data, options.quick, options.set)
        table = run(experiment, out, options.restart, options.draw)
    except (Stop, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"Interrupted. Run it again without --restart to resume in {out}.", file=sys.stderr)
        return 130
    for row in table[table["status"] != "ok"].itertuples():
        print(f"{row.case}: {row.status}", file=sys.stderr)
    print(f"{len(table)} rows in {out / 'results.csv'}, with the figures beside it.")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m experiments", description="Run an experiment, or resume an interrupted one."
    )
    parser.add_argument("config", type=Path, help="a TOML file, such as those in configs/")
    parser.add_argument("--quick", action="store_true", help="use the config's [quick] values")
    parser.add_argument(
        "--data", type=Path, default="data", metavar="DIR", help="data files (default: data)"
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="results (default: results/NAME or NAME-quick)"
    )
    about = 'replace a value of the config, as in --set "ks=[5, 10]"; may be repeated'
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=about)
    rows = parser.add_mutually_exclusive_group()
    rows.add_argument("--restart", action="store_true", help="discard the rows already there")
    rows.add_argument("--draw", action="store_true", help="only draw the rows already there")
    return parser
