"""The ways in which a model gives its answer."""

from typing import Literal

# The next token, the token under a mask, or an output of a classification head.
Head = Literal["causal", "masked", "classifier"]
