"""Conserved quantities, and how they are found."""
