"""The default search: each term enters on its own, shared by all contexts or special to one."""
