"""The solver's side of a branch: single steps, and the start of a doubled one."""
