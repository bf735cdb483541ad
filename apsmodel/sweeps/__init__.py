"""One problem solved at many values of a parameter: in turn, or for small fits all together."""
