"""The pseudo-arclength step, and the path to a target."""
