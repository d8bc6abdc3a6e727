"""When a user's forcing jumps and repeats."""
