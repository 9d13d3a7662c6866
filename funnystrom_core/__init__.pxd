# Marks this folder as a package for Cython.
