"""The disease-free solution, R0, sensitivity and critical values."""
