"""Approximations P of a shifted matrix S whose inverse is cheap. An exact factor is one too."""
