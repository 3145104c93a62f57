"""The input-augmented product kernel, and its one-dimensional factors."""
