"""The calls that return vectors."""
