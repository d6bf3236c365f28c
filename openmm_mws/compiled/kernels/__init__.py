"""The compiled routines that generated code calls, and the cache that both live in. Importing these needs Numba."""
