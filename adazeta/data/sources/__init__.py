"""From a file, a hub dataset or an object in memory to a table of records."""
