"""Of a test that runs on every engine, method and type, keep cases in which each two values still meet."""

import itertools

AXES = {"engine", "kernels", "method", "dtype"}


def covering(cases):
    """The positions of some cases that have all their pairs. A case is a dictionary of parameters."""
    pairs = [set(itertools.combinations([(name, id(case[name])) for name in sorted(case)], 2)) for case in cases]
    missing, chosen = set().union(*pairs), []
    while missing:
        # Of equal cases the first is taken, and the quickest engines come first.
        chosen.append(max(range(len(cases)), key=lambda k: len(pairs[k] & missing)))
        missing -= pairs[chosen[-1]]
    return sorted(chosen)


def left_out(items):
    """The cases that need a GPU are chosen apart, so that neither kind stands in for the other."""
    tests = {}
    for item in items:
        if hasattr(item, "callspec") and len(AXES & set(item.callspec.params)) > 1:
            tests.setdefault((item.parent, item.originalname, bool(item.get_closest_marker("device"))), []).append(item)
    kept = {own[k] for own in tests.values() for k in covering([item.callspec.params for item in own])}
    return {item for own in tests.values() for item in own} - kept
