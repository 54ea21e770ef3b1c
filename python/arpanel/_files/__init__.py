"""Tables read from files as people save them, and output files written safely."""

from ._read import read_table

__all__ = ["read_table"]
