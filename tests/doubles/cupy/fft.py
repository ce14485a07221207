"""array-api-compat imports it, and gpuproj uses none of it."""

__all__ = []
