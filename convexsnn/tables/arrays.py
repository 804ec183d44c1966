"""Tables that are stored as typed columns: ``.npz`` and Parquet."""

import io
from collections.abc import Callable

import numpy as np

from convexsnn._arrays import Array
from convexsnn.tables.cells import Cells, check_cells
from convexsnn.tables.header import label


def read_npz(content: bytes) -> Cells:
    """A vector is a column. A matrix X gives the columns X_0, X_1, ..., and a record array gives its fields."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
    except Exception as error:
        raise ValueError(f"it is not an .npz file of plain arrays ({error})") from None
    columns: list[tuple[str, Array]] = []
    for name, array in arrays.items():
        if array.dtype.names and array.ndim == 1:
            columns += [(part, array[part]) for part in array.dtype.names]
        elif array.ndim == 2:
            columns += [(name if array.shape[1] == 1 else f"{name}_{i}", part) for i, part in enumerate(array.T)]
        else:
            columns.append((name, array))
    if len({column.shape for _, column in columns}) != 1 or columns[0][1].ndim != 1:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise ValueError(f"its arrays must be vectors or matrices with one row an example, got {shapes or 'none'}")
    return Cells([label(name) for name, _ in columns], [c for _, c in columns], np.arange(1, len(columns[0][1]) + 1))


def read_parquet(content: bytes, check_size: Callable[[int], None]) -> Cells:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise ValueError(
            "it is a Parquet file, which needs the extra convexsnn[parquet]: pip install pyarrow"
        ) from None
    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        facts = file.metadata
        check_cells(facts.num_rows, facts.num_columns)
        check_size(sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups)))
        table = file.read()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"it is a truncated or damaged Parquet file ({error})") from None
    names, columns = [], []
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name.startswith("__index_level_"):  # pandas' row labels
            continue
        names.append(label(name))
        if pyarrow.types.is_floating(column.type) or (pyarrow.types.is_integer(column.type) and not column.null_count):
            columns.append(column.to_numpy())
        else:
            columns.append(np.fromiter(("" if cell is None else cell for cell in column.to_pylist()), object))
    return Cells(names, columns, np.arange(1, table.num_rows + 1))
