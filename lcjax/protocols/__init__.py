"""Protocols that start from a cycle: any stimuli, and restitution."""
