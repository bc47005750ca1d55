"""Turn results into text, figures and HTML.

Everything here takes plain records, arrays and tables, and knows no estimator. Only `figures` and `html` import
Matplotlib, which is slow to load, so callers import them when a picture is asked for.
"""
