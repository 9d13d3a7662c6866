"""The five figures of Persson and Kressner's paper. Run ``python -m bench.paper --help``.

Each figure is a module with `measure(quick)`, which gives its numbers, and `draw` and `report`,
which take those and the folder of the authors' results.
"""
