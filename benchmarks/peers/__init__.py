"""The other solvers, and how a run of one is timed. Nothing here imports gpuproj before it has to."""
