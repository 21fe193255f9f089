"""This package reads census files as people save them. `read.read_census` is the way in.

A file passes through five stages.

1. `source` and `decoding` give its bytes and its text.
2. `delimited` or `workbook` splits it into a `grid` of cells, with the caller's `corrections`.
3. `layout_search` finds the header, and whether the years run down a column or across a row.
4. `years_down` or `years_across` picks the `rows` of data, and reads their years and `numbers`.
5. `assembly` arranges the counts by year and series.

What the file leaves ambiguous raises a `CensusError`. What was read on an assumption adds a
sentence to a list named `doubts`, and `read_census` issues that list as one warning.
"""
