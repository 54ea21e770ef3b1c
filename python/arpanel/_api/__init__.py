"""The entry points: each checks its arguments, prepares the rows and builds a result."""
