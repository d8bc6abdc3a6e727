"""Tables of drugs, from the cells of a file to values with known units.

`layout` finds the header and rows. `headers` and `entries` parse one name and one cell.
`columns.find_columns` decides each column's meaning and unit, and nothing after it does. `rows`
says which drug and channel a row is about, `values` converts the numbers, `measurements` gathers
them by drug, and `replicates` makes the `Drug`.
"""
