"""The zeroth-order optimizer and its query schedule."""
