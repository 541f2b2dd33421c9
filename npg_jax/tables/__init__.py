"""Reading the tables that people export. This package knows nothing of the game.

`config` uses it for tables of features, and `estimation` for tables of sales. A table goes from
`files` (with `delimited` and `workbooks`) to `grids` of cells, then to `columns`, then to
`numbers`. Start at `columns.read`.
"""
