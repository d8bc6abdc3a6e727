"""The periodic problem by collocation."""
