"""Equations as a graph of expressions: its symbolic derivatives, and how JAX evaluates it."""
