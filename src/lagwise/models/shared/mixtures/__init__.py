"""The MTD law and its estimation, for `MTD` and `SparseMTD`."""
