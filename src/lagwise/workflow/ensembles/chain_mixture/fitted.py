"""A fitted mixture: what is saved, and how the membership of a sequence is updated as its states are seen.

By Bayes' rule, the log-probability of a group is that of the logit on static covariates, plus the
log-probabilities that the group's model gave to the states so far. Predictions mix the groups by it.

`Array` and `Probabilities` declare the type, the named axes and the bounds of a saved field. The "terms" are the
intercept and the static features. `membership.normalised` turns logs into probabilities that sum to 1 over the groups.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.coded import Coded, features_of
from lagwise.data.coding.schema import Schema
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.base.protocol import FittedModel
from lagwise.saved import Array, NotSaved, Probabilities
from lagwise.workflow.ensembles.chain_mixture import membership
from lagwise.workflow.ensembles.chain_mixture.fitting import MixtureEstimate
from lagwise.workflow.ensembles.chain_mixture.group_model import fitted_to
from lagwise.workflow.ensembles.chain_mixture.profiles import GroupProfiles
from lagwise.workflow.ensembles.members import read_member, view_of

MOST_GROUPS = 50
TRIED_COLUMNS = ("loglik", "n_params", "bic", "bic_without_covariates")
_LOWEST_LOG = -700.0  # a state that every group rules out must not make the memberships NaN


@dataclass(frozen=True, eq=False)
class FittedMixture:
    """The groups' models, the logit of membership, and what the summary reports."""

    members: Annotated[list[FittedModel], NotSaved]  # `record` saves each as a model of its own
    # The logit of membership, less the first group's, and its errors. One group has no slopes.
    coefficients: Annotated[FloatArray, Array(np.float64, "groups", "terms")]
    errors: Annotated[FloatArray, Array(np.float64, "groups", "terms", low=0, nan=True)]
    shares: Annotated[FloatArray, Probabilities("groups")]  # of the sequences, by weight
    # The likeliest group of each sequence fitted.
    groups: Annotated[IntArray, Array(np.int64, None, below="groups")]
    # Per group: the mean probability of it among the sequences for which it is the likeliest.
    certainty: Annotated[FloatArray, Array(np.float64, "groups", low=0, high=1 + 1e-9, nan=True)]
    # A row of TRIED_COLUMNS for 1, 2, ... groups.
    tried: Annotated[FloatArray, Array(np.float64, None, len(TRIED_COLUMNS), low=-1e250, high=1e250)]
    chosen: bool  # whether the number of groups came from the data
    profiles: GroupProfiles  # each group's one-step transitions

    @classmethod
    def of(
        cls, found: MixtureEstimate, owner: SequenceModel, data: Coded, *, chosen: bool
    ) -> "FittedMixture":
        """Fit each group's estimator to the memberships that EM `found` on `data`."""
        solution, n_groups = found.solution, found.solution.n_groups
        weights = np.ones(len(data.offsets) - 1) if data.weights is None else data.weights
        # The groups and their certainty are filled in below, from the predictions of these members.
        unassigned = cls(
            members=[
                fitted_to(found.template, owner, data, one if n_groups > 1 else None)
                for one in solution.memberships
            ],
            coefficients=solution.coefficients - solution.coefficients[0],
            errors=found.errors,
            shares=solution.memberships @ weights / weights.sum(),
            groups=np.empty(0, dtype=np.int64),
            certainty=np.empty(0),
            tried=np.array(
                [(one.full.loglik, one.full.n_params, one.full.bic, one.plain.bic) for one in found.tried]
            ),
            chosen=chosen,
            profiles=GroupProfiles.of(data, solution.memberships.T),
        )
        memberships = unassigned.at_end(data)
        groups = memberships.argmax(axis=1)
        sizes = np.bincount(groups, weights, n_groups)
        sureness = np.bincount(groups, weights * memberships.max(axis=1), n_groups)
        return replace(unassigned, groups=groups, certainty=sureness / np.where(sizes > 0, sizes, np.nan))

    def log_priors(self, data: Coded, rows: IntArray) -> FloatArray:
        """Return the (groups, rows) log-probabilities of the groups from the static covariates alone."""
        logs = membership.log_priors(self.coefficients, membership.design_at(data, rows))
        return np.broadcast_to(logs, (len(self.members), len(rows)))

    def log_probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        """Return the (groups, rows) log-probability of each row's state in each group; 0 at a hole."""
        view = view_of(data, with_covariates=False)
        logs = [member.log_probabilities(view, rows) for member in self.members]
        return np.nan_to_num(logs, neginf=-np.inf)

    def evidence(self, data: Coded, rows: IntArray) -> FloatArray:
        """Return (groups, rows): what each row adds to the log-probability of each group.

        A row just after a hole adds nothing, as it says more about the hole than about the group.
        """
        logs = np.maximum(self.log_probabilities(data, rows), _LOWEST_LOG)
        if any(one.memory for one in self.members):
            # With `outside=0`, the start of a sequence is not taken for a hole.
            logs[:, data.pasts(rows, [1], outside=0)[:, 0] == HOLE] = 0.0
        return logs - logs.max(axis=0)

    def before(self, data: Coded, sequences: IntArray, rows: IntArray) -> FloatArray:
        """Return the (rows, groups) membership of each of `sequences`, given its rows before each of `rows`."""
        distinct, index = np.unique(sequences, return_inverse=True)
        starts = data.offsets[distinct]
        stops = starts.copy()  # each sequence is read once, up to the latest of its `rows`
        np.maximum.at(stops, index, rows)
        read = joined_ranges(starts, stops)
        running = np.zeros((len(self.members), len(read) + 1))  # the total evidence of the rows read so far
        if len(read):
            np.cumsum(self.evidence(data, read), axis=1, out=running[:, 1:])
        # Each row's evidence is a difference of that running total, from where its sequence begins in it.
        firsts = offsets_of(stops - starts)[index]
        logs = running[:, firsts + rows - starts[index]] - running[:, firsts]
        logs += self.log_priors(data, np.minimum(starts[index], data.n_rows - 1))
        return membership.normalised(logs)[0].T

    def updated(self, data: Coded, rows: IntArray, memberships: FloatArray) -> FloatArray:
        """Return the (rows, groups) `memberships` once each row has been seen."""
        logs = np.log(np.maximum(memberships.T, 1e-300)) + self.evidence(data, rows)
        return membership.normalised(logs)[0].T

    def at_end(self, data: Coded) -> FloatArray:
        """Return the (sequences, groups) memberships, given each whole sequence."""
        if len(self.members) == 1:
            return np.ones((len(data.offsets) - 1, 1))
        return self.before(data, np.arange(len(data.offsets) - 1), data.offsets[1:])

    def record(self) -> dict[str, Any]:
        """Return the fields that are saved."""
        return {"members": [member.record() for member in self.members]} | to_record(self)

    @classmethod
    def read(cls, fields: Fields, schema: Schema) -> "FittedMixture":
        """Read and check the saved fields."""
        members = [FittedModel(read_member(one, schema)) for one in fields.children("members")]
        count = len(members)
        fields.require(1 <= count <= MOST_GROUPS, f"should have 1 to {MOST_GROUPS} members")
        kinds = {type(member.estimator).__name__ for member in members}
        fields.require(kinds in ({"MarkovChain"}, {"ContextTree"}), "should hold chains, or context trees")
        n_static = sum(feature.role == "static" for feature in features_of(schema.covariates))
        n_terms = 1 + n_static if count > 1 else 1
        mixture = fields.read(cls, members=members, groups=count, terms=n_terms, states=schema.n_states[0])
        fields.require(len(mixture.tried) >= count, "has more groups than were tried")
        return mixture
