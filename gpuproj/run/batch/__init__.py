"""Many nearest points that share a matrix: their inputs, their equations, the loop over them, and their result."""
