"""Pickles name a class by its module, so the modules that a release has written into one stay importable."""

import sys

_MOVED = {
    "gpuproj.report": "gpuproj.display.report",
    "gpuproj.constraints.total_variation": "gpuproj.objectives.total_variation",
    "gpuproj.methods.simultaneous": "gpuproj.methods.paper.simultaneous",
    "gpuproj.methods.incomplete_blocks": "gpuproj.methods.paper.incomplete_blocks",
    "gpuproj.methods.exact_blocks": "gpuproj.methods.paper.exact_blocks",
}


def keep_old_names() -> None:
    sys.modules.update({old: sys.modules[new] for old, new in _MOVED.items()})
