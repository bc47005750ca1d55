"""The elementary random draws that the compiled samplers are made of.

A function that needs just one uniform number takes that number, and not the generator, which is cheaper to pass.
"""

import math

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.jit import helper, vector_helper

_NEGLIGIBLE = 40  # exp(-40) is lost when added to 1 in double precision
_TINY_SHAPE = 0.1  # gamma draws with a smaller shape can underflow
_LOG_SMALLEST = -230.0  # 1e-100, so that a product of two probabilities never underflows


@vector_helper
def draw_index(probabilities: FloatArray, uniform: float) -> int:
    """An index drawn with the given probabilities, by inverting their distribution function at `uniform`."""
    chosen = 0
    while chosen < len(probabilities) - 1 and uniform >= probabilities[chosen]:
        uniform -= probabilities[chosen]
        chosen += 1
    return chosen


@vector_helper
def draw_from_logs(log_weights: FloatArray, count: int, uniform: float) -> int:
    """An index below `count`, with probability proportional to exp(log_weights), which are overwritten."""
    largest, total = -math.inf, 0.0
    for i in range(count):
        largest = max(largest, log_weights[i])
    # The running sums take the place of the logs. Subtracting the largest log keeps exp from overflowing.
    cumulative = log_weights
    for i in range(count):
        if log_weights[i] > largest - _NEGLIGIBLE:
            total += math.exp(log_weights[i] - largest)
        cumulative[i] = total
    chosen = 0
    while chosen < count - 1 and cumulative[chosen] <= uniform * total:
        chosen += 1
    return chosen


@vector_helper
def accepts(log_posterior_ratio: float, log_proposal_ratio: float, uniform: float) -> bool:
    """The Metropolis-Hastings test, which passes with probability min(1, posterior ratio * proposal ratio).

    The posterior ratio is of the new state to the old, and the proposal ratio of the reverse move to the forward
    one.
    """
    return uniform < math.exp(min(log_posterior_ratio + log_proposal_ratio, 0.0))


@helper
def shuffled(count: int, generator: np.random.Generator) -> IntArray:
    """0 to count - 1 in random order, by the Fisher-Yates shuffle. `Generator.permutation` takes seconds to compile."""
    order = np.zeros(count, np.int64)
    for i in range(count):
        other = int(generator.random() * (i + 1))
        order[i] = order[other]
        order[other] = i
    return order


@vector_helper
def draw_dirichlet(shapes: FloatArray, generator: np.random.Generator) -> None:
    """Replace `shapes` by a draw from the Dirichlet distribution with those parameters.

    It normalises gamma draws. For a shape a up to 1, Gamma(a) is drawn as Gamma(a + 1) U^(1/a) with U uniform, which
    can be done in logarithms where it would underflow.
    """
    largest, total, in_logs = -math.inf, 0.0, False
    for shape in shapes:
        in_logs |= shape < _TINY_SHAPE
    for i in range(len(shapes)):
        shape = shapes[i]
        draw = generator.standard_gamma(shape if shape > 1 else shape + 1)
        # This is ln U^(1/a), as -ln U is exponential.
        log_factor = 0.0 if shape > 1 else -generator.standard_exponential() / shape
        if in_logs:
            draw = math.log(draw) + log_factor
            largest = max(largest, draw)
        elif log_factor != 0:
            draw *= math.exp(max(log_factor, _LOG_SMALLEST))
        shapes[i] = draw
    for i in range(len(shapes)):
        if in_logs:
            shapes[i] = math.exp(max(shapes[i] - largest, _LOG_SMALLEST))
        total += shapes[i]
    for i in range(len(shapes)):
        shapes[i] /= total
