"""Signs that data were misread, and guesses at how a table should be read.

`doubts` gathers the signs that the other modules find, and warns of them. `profile` describes columns for
`lagwise inspect`. Nothing here changes the data, so its thresholds are judgements that decide only what is
said.
"""
