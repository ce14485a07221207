"""CuPy, with cuSPARSE's products or with the CUDA kernels in this folder."""
