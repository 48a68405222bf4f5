"""What a pass computes, each with its backward pass beside it."""
