"""What is trained, and how: a run's plan, its losses, and the learners that take its steps."""
