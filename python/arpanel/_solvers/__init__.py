"""The search for the parameters of a user's function, for one equation or a system."""
