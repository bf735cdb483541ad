"""A primal-dual interior-point method on the problem itself, whose end point is one candidate."""
