"""Run many possible futures of a model side by side: the core of forecasts, simulations and outcomes.

A **path** is one possible continuation of a sequence. All that a model can read of a path is its **past**: a window of
recent states, a **track** of covariates and times, and any running summary. Paths with equal pasts have equal futures,
so they are merged and predicted once. `walk` takes pasts one step on, `graph` lists them all where they are few, and
`particles` follows them with weights where they are many.
"""
