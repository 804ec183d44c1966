"""Users' tables: reading them as people save them, and writing them for spreadsheets."""

from convexsnn.tables.table import Table, read_table
from convexsnn.tables.writing import write_csv

__all__ = ["Table", "read_table", "write_csv"]
