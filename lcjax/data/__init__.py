"""Recordings and their preparation; stored runs and checkpoints."""
