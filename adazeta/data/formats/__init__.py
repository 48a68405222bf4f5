"""From a table's columns to a task, and from its records to that task's rows."""
