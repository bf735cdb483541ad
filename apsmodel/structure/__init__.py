"""The classification rules, the structure that they find, and its explanation."""
