"""A ZOOptimizer that release 0.1.0 pickled names this path."""

from adazeta.runtime.ranks import Ranks

__all__ = ["Ranks"]
