"""Cycles, the methods that find them, and their derivatives."""
