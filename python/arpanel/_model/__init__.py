"""A fit's options, its rows, its estimate and its record."""
