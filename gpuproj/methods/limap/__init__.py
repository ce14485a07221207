"""LIMAP, the default method. `method.py` has its step, and `survey.py` what it does between runs of steps."""

from gpuproj.methods.limap.method import LIMAP

__all__ = ["LIMAP"]
