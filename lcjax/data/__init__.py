"""Data on their way in and out."""
