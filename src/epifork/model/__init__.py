"""Model text, and the immutable model it becomes."""
