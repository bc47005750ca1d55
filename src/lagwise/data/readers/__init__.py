"""From the bytes of a file to a table, or to a list of sequences.

`files.read` joins the steps: `source` gets the bytes, `opened` chooses the reader of their format from `text`
or `binary`, and `tables.assembly` takes over from there.
"""
