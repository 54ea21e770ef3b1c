"""Nonlinear regression with AR(1) errors, and the search that nonlinear systems share."""
