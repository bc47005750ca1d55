"""The readers of formats that are not text: workbooks, Parquet, and the files of Stata, SPSS and SAS."""
