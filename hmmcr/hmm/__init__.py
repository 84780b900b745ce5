"""Hidden Markov models on plain arrays.

Batch axes come last, where they vectorise best. Any batch axis may have length 1, and so may the
leading axis of `transition` when it is the same over every interval. Everything here works under
`jit`, `grad`, `hessian` and `vmap`.
"""

from hmmcr.hmm.decode import most_likely_path, sample_path, smooth
from hmmcr.hmm.forward import log_likelihood
from hmmcr.hmm.simulate import simulate

__all__ = [
    "log_likelihood",
    "most_likely_path",
    "sample_path",
    "simulate",
    "smooth",
]
