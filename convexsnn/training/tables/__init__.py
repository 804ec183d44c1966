"""Users' tables: reading them as people save them, and writing them for spreadsheets."""

from convexsnn.training.tables.table import Table, read_table
from convexsnn.training.tables.writing import write_csv

__all__ = ["Table", "read_table", "write_csv"]
