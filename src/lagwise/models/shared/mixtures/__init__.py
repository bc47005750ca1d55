"""The mixture transition distribution (MTD) on given lags, which `MTD` and `SparseMTD` both fit and report."""
