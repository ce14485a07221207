"""NumPy, with SciPy's products or with threaded Numba kernels."""
