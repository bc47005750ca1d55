"""Dates, time steps, and the order of rows.

`date_parser`, `date_spellings` and `parts` read the times. `timeline` sorts the rows by them and leaves room
for the gaps that `steps` finds, or `filling` spreads spells over steps. A model sees the result as a `clock`.
"""
