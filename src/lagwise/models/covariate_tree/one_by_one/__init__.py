"""The default search, in which each term enters on its own: shared by all contexts, or one context's own."""
