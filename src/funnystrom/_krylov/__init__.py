"""Krylov methods on many columns side by side, with one block product a step."""
