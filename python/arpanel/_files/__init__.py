"""Tables read from files as people save them, and output files written safely."""

from arpanel._files.read import read_table

__all__ = ["read_table"]
