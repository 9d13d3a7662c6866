"""Benchmarks. Run them from the repository's root; README.md in this folder lists the commands."""
