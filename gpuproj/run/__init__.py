"""The stages of a solve, in the order that data meets them: options, site, prepare, course, loop, verify, verdict."""
