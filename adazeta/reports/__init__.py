"""What people read about runs: the HTML page, the model card and the tables of a comparison."""
