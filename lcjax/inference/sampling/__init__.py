"""Markov chains: kernels, the one loop, and its checkpoints."""
