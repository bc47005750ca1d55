"""From files and tables to `Sequences`, and from there to the codes that models see.

`readers` turns a file into a table. `tables` lays a table's columns on one timeline, with the help of `time`
and `coding`, and `screening` warns of likely misreads. `coding.schema` then codes the result for a model.
`partitions` takes the same path for data larger than memory.

Many functions here take `what`: the words, such as "The state 'rain'", with which a message names the values.
"""
