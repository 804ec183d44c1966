"""``convexsnn-predict``."""

import argparse
import math
import os
import sys

import torch

from convexsnn import _files, storage
from convexsnn.errors import SimulationError
from convexsnn.tables import Table, numbers, read_table, write_csv

_ROWS_AT_ONCE = 20_000


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="convexsnn-predict", description="Write a table as CSV, with a model's predictions as its last column."
    )
    parser.add_argument("model", help="a run's model.pt, or its folder")
    parser.add_argument("file", help="a CSV, TSV, Excel or .npz file with the model's columns, in any order")
    parser.add_argument("-o", "--output", help="the file to write; by default, standard output")
    parser.add_argument("--encoding", help="such as cp1250, if the file is in a legacy code page")
    parser.add_argument("--decimal", choices=["point", "comma"], help="the decimal mark, if the file leaves it open")
    parser.add_argument("--sheet", help="the sheet of a workbook")
    return parser


@torch.no_grad()
def _outputs(model: torch.nn.Module, x: torch.Tensor, table: Table) -> list[float]:
    parts = x.split(_ROWS_AT_ONCE)
    try:
        y = torch.cat([model(part) for part in parts])[:, 0]
    except SimulationError as error:
        raise ValueError(f"{table.path} has rows too far outside the model's training data. {error}") from None
    if not y.isfinite().all():
        raise ValueError(
            f"{table.path}: the prediction for row {table.rows[int(y.isfinite().int().argmin())]} overflows"
        )
    return y.tolist()


def _predict(given: argparse.Namespace) -> None:
    path = os.path.join(given.model, "model.pt") if os.path.isdir(given.model) else given.model
    for source in (path, given.file):
        if given.output and os.path.exists(given.output) and os.path.samefile(given.output, source):
            raise ValueError(f"--output would overwrite {source}")
    model = storage.load(path)
    metadata = vars(model)["metadata"]
    if "features" not in metadata:
        raise ValueError(f"{path} was not fitted to named columns: use it from Python, with convexsnn.load")
    table = read_table(
        given.file, metadata["features"], encoding=given.encoding, decimal=given.decimal, sheet=given.sheet
    )
    places = [table.find(name) for name in metadata["features"]]
    if len(set(places)) < len(places):
        raise ValueError(f"{given.file} has one column for two of the model's: {', '.join(metadata['features'])}")
    x = table.values(places)
    torch.manual_seed(0)  # a model may have noise
    predictions = _outputs(model, torch.from_numpy(x), table)

    columns = [x[:, places.index(i)].tolist() if i in places else c.tolist() for i, c in enumerate(table.columns)]
    for place in range(len(columns) if table.mark == "," else 0):  # the output has decimal points throughout
        for row, cell in numbers.marked(table.columns[place]):
            if "," in cell and math.isfinite(value := numbers.number(cell, ",")):
                columns[place][row] = value
    name = f"predicted_{metadata.get('target', 'y')}"
    while name in table.names:
        name += "_new"
    table.note_encoding([*table.names, *(cell for column in columns for cell in column if isinstance(cell, str))])
    for note in table.notes:
        print(f"Note: {note}", file=sys.stderr)
    if given.output is None:
        write_csv(sys.stdout.buffer, [*table.names, name], [*columns, predictions], byte_order_mark=False)
        sys.stdout.flush()
    else:
        with _files.atomic(given.output) as file:
            write_csv(file, [*table.names, name], [*columns, predictions], byte_order_mark=True)


def main() -> None:
    try:
        _predict(_parser().parse_args())
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
