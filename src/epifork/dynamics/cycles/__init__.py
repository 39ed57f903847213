"""Limit cycles of autonomous flows, with and without delays."""
