"""The periodic problem as equations with a linear solve."""
