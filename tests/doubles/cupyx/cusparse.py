"""That it can be imported tells gpuproj that the CUDA libraries are installed."""
