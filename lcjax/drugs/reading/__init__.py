"""Tables of drugs, from the cells of a file to values with known units."""
