"""Formulas as design matrices. Start at design.py."""
