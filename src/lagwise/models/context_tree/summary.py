"""The results of `ContextTree` in the user's labels: its contexts, the likeliest trees, its summary and its plot.

`model.chosen` is the reported tree, with the counts of the rows that end at each node. The counts are sparse:
`nodes`, `states` and `values` are parallel arrays, sorted by node. `model.predictive`, if there is one, is a second
tree that predicts, and whose splits were also judged on pasts that meet a start or a hole. Such pasts end in the
leaves that `runs_out` marks, under the state `HOLE`. `missing_children` gives each node's number of states with no
child.
"""

import math

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE
from lagwise.data.coding.labels import Label, label_array
from lagwise.display.summary import Section, Summary
from lagwise.display.text.tree import MOST_LEAVES, TREE_CAPTION, LeafView, tree_lines
from lagwise.display.words import counted, lags_finding
from lagwise.models.context_tree.bayes import SMALL_ALPHABET
from lagwise.models.context_tree.fitted import ContextModel, count_leaves
from lagwise.models.context_tree.node_counts import NodeCounts, missing_children, runs_out
from lagwise.models.context_tree.node_scores import TreePrior
from lagwise.models.context_tree.top_trees import TreeChoices, TreeLeaf
from lagwise.models.shared.trees.context_names import Context, words_of
from lagwise.models.shared.trees.subtree_passes import reach_of

_METHODS = {
    "bayes": "most probable tree; predictions average over all trees",
    "bic": "exact best tree by BIC",
    "lrt": "likelihood-ratio tests (the context algorithm)",
    "given": "given tree",
}
_MOST_STATE_COLUMNS = 8
_MOST_WORDS = 16  # of a context, before its middle is left out
_WORTH_A_NOTE = 1e-6  # the error in a probability from leaving out unlikely contexts


def _probability_text(log: float) -> str:
    """Write a probability from its log. Below about exp(-700) a float would underflow, so the log is shown."""
    return f"{math.exp(log):.3g}" if log > -700 else f"exp({log:,.0f})"


def _prior_text(prior: TreePrior) -> str:
    if prior.hierarchical:
        return f"hierarchical, discount {prior.discount:g}, concentration {prior.concentration:g}"
    return "Dirichlet(1/2)"


def _context_text(words: tuple[str, ...]) -> str:
    """Join a context's `words`, which come newest first, in time order. A long one keeps its 6 newest and 3 oldest."""
    if len(words) > _MOST_WORDS:
        words = (*words[:6], f"({len(words) - 9} more)", *words[-3:])
    return " > ".join(reversed(words)) or "(any past)"


class ContextResults:
    """The chosen tree of a model, ready to be shown."""

    def __init__(self, model: ContextModel, labels: tuple[Label, ...]) -> None:
        self.model, self.labels = model, labels
        self.tree, self.counts = model.chosen
        self.predictive = model.predictive or model
        # A tree that is only a root leaves out the first rows, if the tree that predicts sets them apart.
        self.starts_apart = len(self.tree) == 1 and len(self.predictive.chosen[0]) > 1
        if self.starts_apart and (starts := self.predictive.starts) is not None:
            # A past that runs out at depth 1 belongs to a first row. At the root, the key of a count is just its
            # state.
            first = self.predictive.tree.depth[starts.nodes] == 1
            later = self.counts.less(NodeCounts(starts.n_states, starts.states[first], starts.values[first]))
            self.starts_apart = bool(first.any() and len(later.keys))
            self.counts = later if self.starts_apart else self.counts
        self.sizes = self.counts.by_node(len(self.tree))
        self.n_with_rows = int(np.count_nonzero(self.sizes))

    def _named(self, leaves: list[TreeLeaf]) -> list[Context]:
        """Return the contexts of these leaves, without those that only take pasts that run out."""
        paths = (leaf.path for leaf in leaves if HOLE not in leaf.path[-1:])
        return [tuple(self.labels[state] for state in reversed(path)) for path in paths]

    def contexts(self) -> list[Context]:
        """Return the contexts of the chosen tree, each oldest first."""
        split_everywhere = np.full(len(self.tree), -1.0)  # a negative margin splits an inner node
        return self._named(TreeChoices(self.tree, split_everywhere, self.model.proper).leaves())

    def ranked_trees(self, k: int) -> pd.DataFrame:
        """Return the table of `ContextTree.most_probable_trees`."""
        model = self.model
        assert model.averaging is not None
        assert model.prior is not None
        choices = TreeChoices(model.tree, model.averaging.margin, model.proper)
        ranked = choices.ranked(k, model.prior.split_probability, model.max_depth)
        logs = model.figures["log_posterior"] + np.array([shortfall for shortfall, _ in ranked])
        trees = [self._named(leaves) for _, leaves in ranked]
        columns = {
            "posterior": np.exp(logs),
            "log_posterior": logs,
            "n_contexts": list(map(len, trees)),
            "depth": [max(map(len, contexts)) for contexts in trees],
            "contexts": trees,
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(1, len(trees) + 1, name="rank"))

    def _words(self, nodes: list[int]) -> list[tuple[str, ...]]:
        """Name each node with a word per step, newest first. The rows that end at an inner node get one more."""
        last = np.where(missing_children(self.tree) > 0, "(other)", "(no past)").tolist()
        is_leaf = self.tree.is_leaf
        return [
            words_of(branch, self.labels) + (() if is_leaf[node] else (last[node],))
            for node, branch in zip(nodes, self.tree.branches(nodes), strict=True)
        ]

    def views(self) -> list[LeafView]:
        """Return the contexts with the most rows, which are all that the text and the plot show."""
        model, nodes = self.model, np.flatnonzero(self.sizes)
        largest = nodes[np.argsort(-self.sizes[nodes], kind="stable")[:MOST_LEAVES]].tolist()
        ends, remarks = runs_out(self.tree), {}
        if model.averaging is not None:
            stops = model.averaging.stop
            # A node is a context if all its ancestors are split and it then stops. `kept` picks the nodes of the
            # chosen tree.
            chances = (reach_of(model.tree.parent, 1 - stops) * stops)[model.kept]
            remarks = {node: f"posterior {chances[node]:.2f}" for node in largest if not ends[node]}
        return [
            LeafView(
                words,
                self.counts.dense(node) / self.sizes[node],
                0.0 if model.method == "given" else float(self.sizes[node]),
                remarks.get(node, ""),
            )
            for node, words in zip(largest, self._words(largest), strict=True)
        ]

    def table(self) -> pd.DataFrame:
        """Return a row per context that has data, largest first. Of many states, only the likeliest is shown."""
        counts, nodes = self.counts, np.flatnonzero(self.sizes)
        names = list(map(_context_text, self._words(nodes.tolist())))
        table = pd.DataFrame({"context": names, "length": self.tree.depth[nodes], "rows": self.sizes[nodes]})
        shares = counts.shares()
        if len(self.labels) <= _MOST_STATE_COLUMNS:
            dense = np.zeros((len(self.tree), len(self.labels)))
            dense[counts.nodes, counts.states] = shares
            table = pd.concat(
                [table, pd.DataFrame(dense[nodes], columns=[f"P({x})" for x in self.labels])], axis=1
            )
        else:
            # Sort by node and then by falling share, and take each node's first entry.
            best = np.lexsort((-shares, counts.nodes))[np.searchsorted(counts.nodes, nodes)]
            table = table.assign(likeliest=label_array(self.labels)[counts.states[best]], share=shares[best])
        if self.model.method == "given":
            return table.drop(columns="rows")
        return table.sort_values("rows", ascending=False, kind="stable", ignore_index=True)

    def _notes(self, n_contexts: int) -> list[str]:
        model, notes = self.model, []
        # A node is a context if a past with all its lags can end there.
        is_context = ~runs_out(self.tree) & (missing_children(self.tree) > 0)
        unseen = n_contexts - int(np.count_nonzero(self.sizes[is_context]))
        if unseen > 0:
            notes.append(f"Not shown, as no row falls in them: {counted(unseen, 'context')}.")
        if model.method != "given" and 0 < model.max_depth == self.tree.depth.max():
            notes.append(f"The tree reaches max_depth={model.max_depth}, so a larger value may find more.")
        if model.method in ("bic", "lrt") and not model.lags and len(self.labels) > SMALL_ALPHABET:
            notes.append(
                f"This method charges each context {len(self.labels) - 1:,} parameters. With many states, "
                "method='bayes' may find more."
            )
        if self.starts_apart:
            notes.append(
                "The first state of a sequence has probabilities of its own, and is not in the table."
            )
        if model.predictive is not None:
            notes.append(
                "Each split was judged on the rows that have its lag. Rows whose past runs out, at a start or a "
                "hole, are no evidence of memory, but predictions learn from them too."
            )
        if self.predictive.figures.get("neglected", 0) > _WORTH_A_NOTE:
            notes.append(
                "To keep the model small, predictions leave out unlikely contexts. No probability moves by more "
                f"than {self.predictive.figures['neglected']:.1g}."
            )
        return notes

    def summary(self, ruled: bool) -> Summary:
        """Summarise the tree. `ruled` says that there are absorbing states or forbidden transitions."""
        model, prior = self.model, self.model.prior
        n_contexts = count_leaves(self.tree, model.proper) - int(runs_out(self.tree).sum())
        facts = {"Method": _METHODS[model.method], "Contexts": f"{n_contexts:,}"}
        if prior is not None and model.method == "bayes":
            facts["Prior"] = f"{_prior_text(prior)}; split probability {prior.split_probability:.3g}"
        elif prior is not None:
            facts["Smoothing"] = _prior_text(prior)
        if model.method == "bayes":
            facts["Posterior of the tree"] = _probability_text(model.figures["log_posterior"])
            facts["Log evidence"] = f"{self.predictive.figures['log_evidence']:,.2f}"
        elif model.method == "lrt":
            facts["Cutoff"] = f"{model.figures['cutoff']:.4g}"
        findings = [lags_finding(model.lags)]
        if ruled and not model.lags:
            findings[0] = (
                "Apart from the rules on what can follow a state, no past state was found to matter."
            )
        if model.lags:
            findings.append(
                f"The past falls into {counted(n_contexts, 'context')}, the longest of "
                f"{counted(len(model.lags), 'step')}."
            )
        sections = [
            Section("Tree", tree_lines(self.views(), self.labels, self.n_with_rows), TREE_CAPTION),
            Section("Contexts", self.table(), "Contexts run from older to newer. Shares are not smoothed."),
        ]
        return Summary("Context tree", findings, facts, sections, self._notes(n_contexts))
