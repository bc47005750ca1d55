"""The steps from the bytes of a file to a table or to sequences. `lagwise.data.files` joins them."""
