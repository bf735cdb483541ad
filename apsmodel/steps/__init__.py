"""One step of a model: its trial, scaling, penalty, curvature and rounding."""
