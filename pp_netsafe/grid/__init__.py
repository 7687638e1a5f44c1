"""A pandapower net as a tree of arrays, and the compiled sweep that solves it."""
