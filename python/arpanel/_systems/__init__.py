"""Systems of equations with errors that are correlated within a row."""
