"""Whether a run has ended, and how."""
