"""Closed forms and proofs, under a time budget."""
