"""The compiled kernels of funnystrom. Private: arrays in, arrays out, and no input checks."""
