"""Traces and diagonals of f(A), to a tolerance, over one adaptive driver."""
