"""Evaluation estimates and predictions, driven from the host."""
