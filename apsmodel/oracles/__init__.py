"""The paper's candidate and difference oracles, exact and sampled."""
