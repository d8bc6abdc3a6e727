"""What is made of cycles: branches, rival attractors, biomarkers and populations."""
