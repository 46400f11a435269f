"""From users' files to `Observations`.

A source (`_open`) gives named columns of cells. `_layout` decides what each column is for,
`_records` reads the chosen rows as times and numbers, `_grid` sets them on a time axis, and
`_convert` turns days into weeks and totals into counts. `_build` does those last steps for each
part of a split, and `_history` for each vintage. `_triangle`, `_releases` and `_new_reports` first
turn delays and new reports into the counts as they stood on each date.
"""
