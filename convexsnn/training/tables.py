"""Another name for ``convexsnn.tables``, which programs may import."""

from convexsnn.tables import Table, read_table, write_csv

__all__ = ["Table", "read_table", "write_csv"]
