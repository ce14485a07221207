"""LIMAP, the default method, which docs/limap.md derives. `method.py` has its step, and `outer.py` the rest."""

from gpuproj.methods.limap.method import LIMAP

__all__ = ["LIMAP"]
