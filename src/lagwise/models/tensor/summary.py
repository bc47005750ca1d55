"""Present a `TensorPosterior`: as a summary, a table of diagnostics, a plot, and data for ArviZ.

The estimator's `summary`, `diagnostics_`, `plot` and `to_arviz` each call one function here.

The predictors are the lags 1 to `max_lag`, and then the covariates. The sampler groups each one's values into
classes, and includes it when there is more than one. Its inclusion is the posterior probability of that, and the
order is the furthest lag included.

`posterior.trace` holds the MCMC draws. Its `classes` (their number) and `included` are (chains, draws, predictors).
Its `order`, `n_lags`, `kernels` (the number of distinct distributions of the next state) and `full_log_likelihood`
are (chains, draws). A diagnosis of one quantity has its `mean`, its Monte Carlo standard error `mcse`, its effective
sample size `ess`, and its split `r_hat`.
"""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from lagwise.display.summary import Section, Summary, format_value
from lagwise.display.words import counted, joined, lags_finding, lags_text
from lagwise.errors import LagwiseError
from lagwise.models.tensor.fitted import TensorPosterior

_UNCERTAIN = 0.1  # an inclusion probability further than this from both 0 and 1 is called uncertain
# The table lists the first predictors, and later ones only if their inclusion would not round to 0%.
_ALWAYS_LISTED = 20
_LEAST_LISTED = 0.005
_LARGEST_LOG_CELLS = 40  # exp(40) still fits in a 64-bit integer


def diagnostics_table(posterior: TensorPosterior) -> pd.DataFrame:
    """A row for each predictor's inclusion, and for the order, the number of lags and the log-likelihood."""
    trace = posterior.trace
    index = pd.Index([*posterior.predictors.names, *trace.model_diagnoses], name="quantity")
    table = pd.DataFrame([*trace.predictor_diagnoses, *trace.model_diagnoses.values()], index)
    return table.drop(
        columns="spread"
    )  # the gap between half chains serves only the warning of non-convergence


def _factor_text(posterior: TensorPosterior, j: int) -> str:
    """The Bayes factor for including predictor j, such as "12.5" or "> 800"."""
    hypotheses, max_lag = posterior.hypotheses, posterior.predictors.max_lag
    lag_or_name = j + 1 if j < max_lag else hypotheses.covariates[j - max_lag]
    try:
        factor = hypotheses.bayes_factor(lag_or_name, against=None)
    except LagwiseError:  # the prior rules the predictor out
        return "-"
    return {None: "", "lower": "> ", "upper": "< "}[factor.bound] + format_value(float(f"{factor:.3g}"))


def _inclusion_section(posterior: TensorPosterior) -> Section:
    """The table of predictors, with the evidence for each."""
    inclusion, names, trace = posterior.inclusion, posterior.predictors.names, posterior.trace
    shown = np.flatnonzero((inclusion >= _LEAST_LISTED) | (np.arange(len(names)) < _ALWAYS_LISTED))
    checks = [trace.predictor_diagnoses[j] for j in shown]
    # Divided below by the inclusion, this is the mean number of classes over the draws that include the predictor.
    classes = (trace.classes[:, :, shown] * trace.included[:, :, shown]).mean(axis=(0, 1))
    table = pd.DataFrame(
        {
            "inclusion": inclusion[shown].round(3),
            "error": np.round([one.mcse for one in checks], 3),
            "prior": [float(f"{one:.3g}") for one in posterior.prior_inclusion[shown]],
            "Bayes factor": [_factor_text(posterior, j) for j in shown.tolist()],
            "classes": (classes / np.where(inclusion > 0, inclusion, np.nan)[shown]).round(1),
            "R-hat": np.round([one.r_hat for one in checks], 3),
            "ESS": np.round([one.ess for one in checks]),
        },
        index=pd.Index([names[j] for j in shown], name="predictor"),
    )
    caption = (
        "Inclusion is the posterior probability that the predictor matters, and error is its Monte Carlo standard "
        "error. Classes is how many groups its values form when it does. A Bayes factor is a bound where the chains "
        "never saw one side."
    )
    if len(shown) < len(names):
        caption += f" Left out: {len(names) - len(shown):,} with inclusion below {_LEAST_LISTED}."
    return Section("What matters", table, caption)


def _sets_section(posterior: TensorPosterior) -> Section:
    """The five sets of lags that were drawn most often."""
    max_lag = posterior.predictors.max_lag
    draws = posterior.trace.included[:, :, :max_lag].reshape(-1, max_lag)
    # An array cannot be a key, so each draw's flags are counted as bytes and then read back.
    common = Counter(draw.tobytes() for draw in draws).most_common(5)
    sets = [lags_text((np.flatnonzero(np.frombuffer(key, dtype=bool)) + 1).tolist()) for key, _ in common]
    shares = [round(count / len(draws), 3) for _, count in common]
    return Section("Likeliest sets of lags", pd.DataFrame({"lags": sets, "probability": shares}))


def _findings(posterior: TensorPosterior) -> list[str]:
    """The sentences that open the summary."""
    inclusion, names, max_lag = posterior.inclusion, posterior.predictors.names, posterior.predictors.max_lag
    orders = posterior.distribution_of(posterior.trace.order)
    untested = np.zeros(len(names), dtype=bool) if posterior.untested is None else posterior.untested
    findings = []
    # `posterior.lags` are those with an inclusion above 1/2. If lag 1 never varied, finding none says nothing.
    if posterior.lags or not untested[0]:
        findings = [
            lags_finding(posterior.lags),
            f"The likeliest order is {orders.argmax()} ({orders.max():.0%}).",
        ]
    if untested.any():
        lags = (np.flatnonzero(untested[:max_lag]) + 1).tolist()
        subjects = [names[j] for j in max_lag + np.flatnonzero(untested[max_lag:])]
        if lags:
            subjects.insert(0, f"{'lag' if len(lags) == 1 else 'lags'} {lags_text(lags)}")
        findings.append(f"Untested, as the rows used hold one value or none: {joined(subjects)}.")
    if len(names) > max_lag:
        chosen = [name for name, one in zip(names[max_lag:], inclusion[max_lag:], strict=True) if one > 0.5]
        findings.append(f"Covariates that matter: {joined(chosen) or 'none'}.")
    open_questions = np.flatnonzero((inclusion > _UNCERTAIN) & (inclusion < 1 - _UNCERTAIN))
    if len(open_questions):
        findings.append(
            f"Uncertain: {joined((f'{names[j]} ({inclusion[j]:.0%})' for j in open_questions), 6)}."
        )
    if posterior.trace.disagreement(names):
        findings.append("The chains have not converged, so these figures are provisional: see the notes.")
    return findings


def describe(posterior: TensorPosterior) -> Summary:
    """The model's summary: what matters, how sure that is, and how the chains ran."""
    if not posterior.is_sampled:
        return Summary("Tensor Markov chain", [lags_finding(posterior.lags)])
    trace, (iterations, burn_in, thin) = posterior.trace, posterior.trace.schedule
    chains = counted(len(trace.classes), "chain")
    facts = {"Sampling": f"{chains} of {iterations:,} sweeps, burn-in {burn_in:,}, thin {thin:,}"}
    checks = diagnostics_table(posterior).dropna()
    if len(checks):
        facts["Convergence"] = (
            f"R-hat at most {checks['r_hat'].max():.3f}, ESS at least {checks['ess'].min():,.0f}"
        )
    notes = []
    if posterior.prior_orders is not None:
        notes.append(
            "The prior allows only chains of full order, so a lag may be in because an older one is."
        )
    if posterior.inclusion[posterior.predictors.max_lag - 1] > 0.5:
        notes.append("The furthest lag allowed is included. Raise max_lag to see whether older ones matter.")
    title = f"Tensor Markov chain, {posterior.clustering} clustering"
    return Summary(
        title, _findings(posterior), facts, [_inclusion_section(posterior), _sets_section(posterior)], notes
    )


def plot_panels(posterior: TensorPosterior) -> Any:
    """The figure of the chains' traces, and of the posteriors of the lags, the order and the size of the tensor."""
    from lagwise.display.figures.tensor import TensorPanels, draw_panels

    trace, (iterations, _, thin) = posterior.trace, posterior.trace.schedule
    # The number of cells is the product of the predictors' numbers of classes.
    log_cells = np.log(trace.classes, dtype=np.float64).sum(axis=2)
    # The draws were taken at the last multiples of `thin` up to `iterations`.
    draws_to_come = np.arange(trace.order.shape[1])[::-1]
    panels = TensorPanels(
        sweeps=(iterations // max(thin, 1) - draws_to_come) * thin,
        log_likelihood=trace.full_log_likelihood,
        n_lags=trace.n_lags,
        order=trace.order,
        kernels=trace.kernels,
        cells=np.exp(np.minimum(log_cells, _LARGEST_LOG_CELLS)).round().astype(np.int64),
        inclusion=posterior.inclusion,
        errors=np.nan_to_num([one.mcse for one in trace.predictor_diagnoses]),
        prior=posterior.prior_inclusion,
        covariates=[coding.name for coding in posterior.predictors.codings],
    )
    return draw_panels(panels)


def to_arviz(posterior: TensorPosterior) -> Any:
    """The trace as the posterior group of an ArviZ object. `from_dict` changed its arguments in ArviZ 1."""
    try:
        import arviz
    except ImportError:
        raise LagwiseError("to_arviz needs ArviZ. Install it with: pip install 'lagwise[arviz]'") from None
    trace, max_lag = posterior.trace, posterior.predictors.max_lag
    variables = {
        "included": trace.included[:, :, :max_lag].astype(np.int64),
        "classes": trace.classes[:, :, :max_lag].astype(np.int64),
        "order": trace.order.copy(),
        "n_lags": trace.n_lags.copy(),
        "n_kernels": trace.kernels.copy(),
        "log_marginal_likelihood": trace.full_log_likelihood,
    }
    coords: dict[str, Any] = {"lag": np.arange(1, max_lag + 1)}
    dims = {"included": ["lag"], "classes": ["lag"]}
    if posterior.predictors.codings:
        variables["covariate_included"] = trace.included[:, :, max_lag:].astype(np.int64)
        coords["covariate"], dims["covariate_included"] = posterior.predictors.names[max_lag:], ["covariate"]
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=variables, coords=coords, dims=dims)
    return arviz.from_dict({"posterior": variables}, coords=coords, dims=dims)
