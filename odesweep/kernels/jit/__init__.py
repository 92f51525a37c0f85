"""The only users of Numba's and llvmlite's internals: lane types, linking and the cache."""
