"""Integration with Diffrax: one orbit, the next crossing, the stiff solver."""
