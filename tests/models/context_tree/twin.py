"""Context trees the slow, obvious way: a dict of counts by past, newest first, and plain recursion."""

import copy
import functools
import itertools
import math
from collections import Counter, defaultdict

import numpy as np

END = "end"  # the child that takes a past that has run out


def count_pasts(sequences, depth, initial, weights=None):
    counts = defaultdict(Counter)
    for sequence, weight in zip(sequences, weights or itertools.repeat(1), strict=False):
        for t, state in enumerate(sequence):
            recent = sequence[max(0, t - depth) : t][::-1]
            past = tuple(itertools.takewhile(lambda label: label is not None, recent))
            if state is None or (len(past) < depth and initial == "condition"):
                continue
            past += (END,) * (len(past) < depth)
            for length in range(len(past) + 1):
                counts[past[:length]][state] += weight
    return dict(counts)


def jeffreys(counts, m):
    cells = sum(math.lgamma(n + 0.5) - math.lgamma(0.5) for n in counts.values())
    return cells + math.lgamma(m / 2) - math.lgamma(sum(counts.values()) + m / 2)


def likelihood(counts):
    return sum(n * math.log(n / sum(counts.values())) for n in counts.values())


def seating(counts, discount, concentration):
    """The log-probability that the Chinese restaurant process seats its customers so, one by one."""
    total, seated = 0.0, 0
    for tables, size in enumerate(counts.values()):
        for already in range(size):
            total += math.log(already - discount if already else concentration + discount * tables)
            total -= math.log(concentration + seated)
            seated += 1
    return total


class Twin:
    """Subclasses give `stop(path)` and `split(path)`."""

    whole_only = False

    def __init__(self, counts, m, depth):
        self.counts, self.m, self.depth = counts, m, depth
        self.total = functools.cache(self.total)

    def at(self, path):
        return self.counts.get(path, {})

    def final(self, path):
        return len(path) == self.depth or END in path

    def children(self, path):
        return [(*path, state) for state in range(self.m)] + [(*path, END)] * ((*path, END) in self.counts)

    def for_claims(self):
        """The same, but with each split judged only on the rows that have its lag."""
        twin = copy.copy(self)
        twin.whole_only, twin.total = True, functools.cache(functools.partial(Twin.total, twin))
        return twin

    def neutral(self, path):
        """What makes the rows that run out at a node score as they would if it were a leaf."""
        whole = Counter(self.at(path))
        whole.subtract(self.at((*path, END)))
        whole = {state: count for state, count in whole.items() if count > 1e-9}
        if not (self.whole_only and whole and (*path, END) in self.counts):
            return 0.0
        return self.fit(self.at(path)) - self.fit(whole) - self.stop((*path, END))

    def best(self, path=()):
        whole = self.stop(path), [path]
        if self.final(path) or path not in self.counts:
            return whole
        parts = [self.best(child) for child in self.children(path)]
        score = self.split(path) + sum(part[0] for part in parts)
        return (score, [leaf for part in parts for leaf in part[1]]) if score > whole[0] + 1e-9 else whole

    def total(self, path=()):
        if path not in self.counts:
            return 0.0
        if self.final(path):
            return self.stop(path)
        return np.logaddexp(self.stop(path), self.split(path) + sum(map(self.total, self.children(path))))

    def every_tree(self, path=()):
        trees = [(self.stop(path), [path])]
        if not self.final(path):
            for parts in itertools.product(*map(self.every_tree, self.children(path))):
                leaves = [leaf for part in parts for leaf in part[1]]
                trees.append((self.split(path) + sum(part[0] for part in parts), leaves))
        return trees


class Bayes(Twin):
    def __init__(self, counts, m, depth, chance=None):
        super().__init__(counts, m, depth)
        self.chance = chance or 2.0 ** (1 - m)

    def fit(self, counts):
        return jeffreys(counts, self.m)

    def stop(self, path):
        return self.fit(self.at(path)) + (0 if self.final(path) else math.log(1 - self.chance))

    def split(self, path):
        return math.log(self.chance) + self.neutral(path)


class Hierarchy(Bayes):
    def __init__(self, counts, m, depth, prior):
        super().__init__(counts, m, depth, prior.split_probability)
        self.discount, self.concentration = prior.discount, prior.concentration

    def fit(self, counts):
        return seating(counts, self.discount, self.concentration)

    def reports(self, path):
        children = self.children(path)
        if self.whole_only and any(self.at(child) for child in children[: self.m]):
            children = children[: self.m]
        return Counter(state for child in children for state in self.at(child))

    def split(self, path):
        return math.log(self.chance) + self.fit(self.reports(path)) + self.neutral(path)

    def smoothed(self, counts, base):
        shares = np.array([max(counts.get(state, 0) - self.discount, 0) for state in range(self.m)])
        escape = self.concentration + self.discount * len(counts)
        return (shares + escape * base) / (self.concentration + sum(counts.values()))

    def law(self, past, path=(), base=None):
        base = np.full(self.m, 1 / self.m) if base is None else base
        own = self.smoothed(self.at(path), base)
        if self.final(path):
            return own
        stop = math.exp(self.stop(path) - self.total(path))
        deeper = self.law(past, past[: len(path) + 1], self.smoothed(self.reports(path), base))
        return stop * own + (1 - stop) * deeper


class Bic(Twin):
    def fit(self, counts):
        return likelihood(counts)

    def stop(self, path):
        return likelihood(self.at(path)) - (self.m - 1) / 2 * math.log(sum(self.counts[()].values()))

    def split(self, path):
        return self.neutral(path)


def context_algorithm(counts, m, cutoff, min_count=2):
    """Prune leaves until none can be. Returns the nodes that lack a child."""

    def statistic(path):
        if END in path:
            return 0.0
        own = counts[path]
        parent = sum((counts.get((*path[:-1], state), Counter()) for state in range(m)), Counter())
        return likelihood(own) - sum(n * math.log(parent[state] / parent.total()) for state, n in own.items())

    nodes = {path for path in counts if not path or counts[path].total() >= min_count}
    while weak := {x for x in nodes - {path[:-1] for path in nodes} if statistic(x) <= cutoff + 1e-9}:
        nodes -= weak
    return [path for path in nodes if any((*path, state) not in nodes for state in range(m))]


def named(paths):
    return sorted(path[::-1] for path in paths if END not in path)


def draw(seed, m, n, noise=0.15):
    """A series in which a few random contexts, of up to four steps, fix the next state."""
    rng = np.random.default_rng(seed)
    rules = {tuple(rng.integers(m, size=rng.integers(1, 5))): int(rng.integers(m)) for _ in range(3 * m)}
    y = []
    for _ in range(n):
        ruled = [rules[tuple(y[-k:])] for k in (4, 3, 2, 1) if tuple(y[-k:]) in rules]
        y.append(ruled[0] if ruled and rng.random() > noise else int(rng.integers(m)))
    return y


def ragged(seed, m, n):
    """The same, cut into sequences of any length, with holes."""
    rng = np.random.default_rng(seed)
    y = [None if rng.random() < 0.03 else state for state in draw(seed, m, n)]
    return [y[low:high] for low, high in itertools.pairwise([0, *sorted(rng.integers(n, size=n // 30)), n])]
