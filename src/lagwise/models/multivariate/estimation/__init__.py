"""The estimators of one equation. `fitting` chooses among them, and fits every series.

`two_step` has the published two-step estimator and linear programme, and `probit` has Nicolau's link. `joint` (with
`likelihood`) and `joint_without_covariates` maximise the whole likelihood, which is the default.
"""
