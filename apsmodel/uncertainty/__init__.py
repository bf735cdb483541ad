"""Error bars for a fit: from its residuals, its Hessian, the scores of its rows, or refits."""
