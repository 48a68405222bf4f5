"""From files, folders and hub datasets to tables."""
