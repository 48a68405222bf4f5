"""From files to token ids: readers, row formats, the built-in tasks and the splits."""
