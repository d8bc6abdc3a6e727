"""A cycle followed in one parameter."""
