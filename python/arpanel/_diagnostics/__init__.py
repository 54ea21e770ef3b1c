"""What is computed from a fit and its rows: each module is one question."""
