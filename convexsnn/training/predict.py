"""``convexsnn-predict``."""

import argparse
import math
import os
import sys
from typing import Any

import numpy as np
import torch

from convexsnn import _files, storage
from convexsnn._arrays import Array
from convexsnn.errors import SimulationError
from convexsnn.regression import network
from convexsnn.tables import Table, examples, numbers, read_table, write_csv
from convexsnn.tables.encoding import Encoding
from convexsnn.tables.examples import Examples
from convexsnn.tables.header import key


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="convexsnn-predict", description="Write a table as CSV, with a model's predictions as its last column."
    )
    parser.add_argument("model", help="a run's model.pt, or its folder")
    parser.add_argument("file", help="a text, Excel, Parquet or .npz file with the model's columns, in any order")
    parser.add_argument("-o", "--output", help="the file to write; by default, standard output")
    parser.add_argument("--encoding", help="such as cp1250, if the file is in a legacy code page")
    parser.add_argument("--decimal", choices=["point", "comma"], help="the decimal mark, if the file leaves it open")
    parser.add_argument("--sheet", help="the sheet of a workbook")
    parser.add_argument(
        "--missing",
        choices=examples.MISSING,
        help="for a row with an empty cell: stop, predict nothing, or fill it in; by default as in training",
    )
    parser.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the file has one; without, its columns are named 1, 2, 3 and so on",
    )
    return parser


def _table(given: argparse.Namespace, metadata: dict[str, Any], encoding: Encoding) -> Table:
    names, positions = [column.name for column in encoding.columns], metadata.get("positions", [])
    header = False if positions and given.header is None else given.header
    options = {"encoding": given.encoding, "decimal": given.decimal, "sheet": given.sheet}
    table = read_table(given.file, names, header=header, **options)
    if header is False and not positions:
        raise ValueError(f"the model finds its columns by name, so {given.file} needs a header: {', '.join(names)}")
    if header is False and table.names not in (positions, [name for name in positions if name != metadata["target"]]):
        raise ValueError(
            f"{given.file} has {len(table.names)} columns, and the model finds its own by their positions among "
            f"{len(positions)}. Only a target in the last column may be left out."
        )
    return table


def _examples(table: Table, encoding: Encoding, missing: str) -> Examples:
    places = [table.find(column.name) for column in encoding.columns]
    if len(set(places)) < len(places):
        raise ValueError(f"{table.path} has one column for two of the model's: {', '.join(encoding.features)}")
    text = [place for place, column in zip(places, encoding.columns, strict=True) if column.categories]
    rows = examples.take(table, places, text, examples.Policy(missing, "--missing=", needs_label=True))
    for place, column in zip(places, encoding.columns, strict=True):
        found, learned = (key(unit).strip("[]() ") for unit in (table.unit(place), column.unit))
        if found and learned and found != learned:
            table.notes.append(f"{column.name!r} is in {table.unit(place)!r} here, and was in {column.unit!r}.")
    return rows


def _outputs(model: torch.nn.Module, rows: Examples, encoding: Encoding) -> Array:
    x, far = encoding.encode(rows.columns, rows.where), encoding.far_outside(rows.columns, rows.where)
    path = rows.table.path
    torch.manual_seed(0)  # a model may have noise
    try:
        y = network.predict(model, x)
    except SimulationError as error:
        raise ValueError(f"{path} has rows too far outside the model's training data. {far or error}") from None
    if not np.isfinite(y).all():
        row = rows.table.rows[rows.kept[np.isfinite(y).argmin()]]
        raise ValueError(f"{path}: the prediction for row {row} overflows")
    if far:
        print(f"Warning: {far}", file=sys.stderr)
    return y


def _as_written_out(table: Table, encoding: Encoding) -> list[list[Any]]:
    """The file's cells as they are, but for decimal commas, which become points."""
    columns = [column.tolist() for column in table.columns]
    numeric = [table.find(column.name) for column in encoding.columns if not column.categories]
    for place in range(len(columns) if table.mark == "," else 0):
        for row, cell in numbers.marked(table.columns[place]):
            # Elsewhere than in the model's numbers, 1.234 may be a version or a date, and not a thousand.
            if ("," in cell or place in numeric) and math.isfinite(numbers.number(cell, ",")):
                columns[place][row] = numbers.with_point(cell, ",")
    return columns


def _predict(given: argparse.Namespace) -> None:
    path = os.path.join(given.model, "model.pt") if os.path.isdir(given.model) else given.model
    for source in (path, given.file):
        if given.output and os.path.exists(given.output) and os.path.samefile(given.output, source):
            raise ValueError(f"--output would overwrite {source}")
    model = storage.load(path)
    metadata = vars(model)["metadata"]
    if "features" not in metadata:
        raise ValueError(f"{path} was not fitted to named columns: use it from Python, with convexsnn.load")
    encoding = Encoding.from_metadata(metadata)
    table = _table(given, metadata, encoding)
    rows = _examples(table, encoding, given.missing or metadata.get("missing", "error"))
    predictions = np.full(len(table.rows), "", dtype=object)  # a row that is left out keeps its place
    predictions[rows.kept] = _outputs(model, rows, encoding)

    columns = [*_as_written_out(table, encoding), predictions.tolist()]
    name = f"predicted_{metadata.get('target', 'y')}"
    while name in table.names:
        name += "_new"
    table.note_encoding([*table.names, *(cell for column in columns for cell in column if isinstance(cell, str))])
    for note in table.notes:
        print(f"Note: {note}", file=sys.stderr)
    if given.output is None:
        write_csv(sys.stdout.buffer, [*table.names, name], columns, byte_order_mark=False)
        sys.stdout.flush()
    else:
        with _files.atomic(given.output) as file:
            write_csv(file, [*table.names, name], columns, byte_order_mark=True)


def main() -> None:
    try:
        _predict(_parser().parse_args())
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
