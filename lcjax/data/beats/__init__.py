"""The beats of a recording: where they are, and what to leave out."""
