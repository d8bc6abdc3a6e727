"""What is read off cycles: biomarkers, and which attractors there are."""
