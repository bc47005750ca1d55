"""What can be inferred from a fitted system: standard errors, influence, and the tests of who drives whom.

`on_demand` is the entry point. It calls the other modules when a result is first asked for.
"""
