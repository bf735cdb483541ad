"""Candidate and difference oracles: exact, accelerated and sampled."""
