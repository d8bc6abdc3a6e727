"""The cycles of many parameter sets."""
