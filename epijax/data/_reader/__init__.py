"""From users' files to `Observations`.

A source (`_open`) gives named columns of cells, and `_layout` decides what each is for. `_records`
reads the chosen rows as times (`_time_columns`) and numbers (`_values`). `_triangle` and
`_releases` date their reports, and `_sums` and `_totals` check what is added up. `_build` sets them
on a time axis (`_grid`), and turns days into weeks or totals into counts (`_convert`).
"""
