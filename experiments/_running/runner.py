"""Run the cases of an experiment that a folder still lacks, then draw the figures."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

from experiments._running.base import Base, Case, Row, Stop
from experiments._running.config import resolved
from experiments._running.record import earlier_runs, write_record
from experiments._running.results import Results

_DOTS_PER_INCH = 90


def run(experiment: Base, out: Path, restart: bool = False, draw: bool = False) -> pd.DataFrame:
    """With `draw`, compute nothing, and draw the rows that are there."""
    cases = {_name(case): case for case in experiment.cases()}
    config, table_path, record_path = resolved(experiment), out / "results.csv", out / "record.json"
    if restart:
        table_path.unlink(missing_ok=True)
    earlier = earlier_runs(record_path, config, experiment) if table_path.exists() else []
    results = Results(table_path)
    if unlisted := [name for name in results.cases() if name not in cases]:
        raise Stop(
            f"{table_path} has rows that the config does not list, such as {unlisted[0]}. "
            "Delete them, or pass --restart or --out."
        )

    if draw and not results.cases():
        raise Stop(f"{table_path} has no rows to draw. Run the config without --draw first.")

    pending = [name for name in cases if name not in results.cases()]
    if pending and not draw:
        out.mkdir(parents=True, exist_ok=True)
        write_record(record_path, config, experiment.data, earlier)
        with tqdm(pending, total=len(cases), initial=len(cases) - len(pending), unit="row") as bar:
            for name in bar:
                bar.set_postfix_str(name)
                start, row = time.perf_counter(), _measured(cases[name])
                row["row_seconds"] = time.perf_counter() - start
                results.add(name, cases[name].key | row)

    done = [name for name in cases if name in results.cases()]
    table = results.table().set_index("case").loc[done].reset_index()
    if not (table["status"] == "ok").any():
        raise Stop(f"Every row of {table_path} broke down. The first: {table['status'][0]}")
    table = experiment.finish(table)
    if not draw:  # a run may still be adding rows
        results.save(table)
    for name, figure in experiment.figures(table).items():
        figure.savefig(out / f"{name}.png", dpi=_DOTS_PER_INCH)
    return table


def _name(case: Case) -> str:
    return "; ".join(f"{column}={value}" for column, value in case.key.items())


def _measured(case: Case) -> Row:
    try:
        row = case.measure()
    except ValueError as error:  # jaxchol's way to report a matrix that is not positive definite
        return {"status": f"failed: {' '.join(str(error).split())}"}
    numbers = {name: value for name, value in row.items() if not isinstance(value, str)}
    broken = [name for name, value in numbers.items() if not np.isfinite(value).all()]
    return {"status": f"failed: {', '.join(broken)} not finite" if broken else "ok"} | row
