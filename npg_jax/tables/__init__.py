"""Reading the tables that people export. This package knows nothing of the game.

`config` uses it for tables of features, and `estimation` for tables of sales. A table goes from
`files` (with `delimited` and `workbooks`) to `grids` of cells, in which `columns` finds a `table`,
whose cells `numbers` and `dates` read. Start at `columns.read`.
"""
