"""The ways in which a model gives its answer."""

from typing import Literal

# The next token, the token under a mask, an output of a classification head, or the next token of
# a decoder whose encoder has read the prompt.
Head = Literal["causal", "masked", "classifier", "seq2seq"]
