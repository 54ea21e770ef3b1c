"""Columns and tables of any frame library, in one form."""
