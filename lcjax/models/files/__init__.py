"""Models from CellML, SBML and Myokit files."""
