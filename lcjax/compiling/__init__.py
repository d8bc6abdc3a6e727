"""Compiling each step of a solve once: in the background, and for later runs too."""
