"""NumPy, with SciPy's products or with threaded kernels of its own."""
