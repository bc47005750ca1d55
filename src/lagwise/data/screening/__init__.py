"""Signs that data were misread, and guesses at how a table should be read.

`doubts` warns of the signs that `sentinels`, `strange_states` and `unused_columns` find. For `lagwise
inspect`, `profile` describes the columns, `ordering` finds the id and the time, and `proposal` the rest.
Nothing here changes the data, so its thresholds are judgements that decide only what is said.
"""
