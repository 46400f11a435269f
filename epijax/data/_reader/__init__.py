"""From users' files to `Observations`.

A source (`_open`) gives named columns of cells, and `_layout` decides what each is for. `_records`
reads the chosen rows as times (`_row_times`) and numbers (`_values`). `_triangle`, `_releases` and
`_new_reports` date their reports. `_build` then sets each part of a split on a time axis (`_grid`),
and turns days into weeks and totals into counts (`_convert`), for each vintage (`_history`).
"""
