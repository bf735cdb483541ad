"""Better candidates than a model's own step."""
