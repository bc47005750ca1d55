"""From tables, lists and arrays to series and covariates on one timeline.

A `layout.Layout` holds the user's keywords, and a `table.Table` the columns. `assembly` joins the two into
`contents.Contents`, and `lists_and_arrays` does the same for data without named columns.
"""
