"""What is said about each result. `full` is for a report; without it, only what fits a terminal."""
