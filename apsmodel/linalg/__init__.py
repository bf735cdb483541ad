"""Matrices that keep their structure, their factorisations, and the limit on BLAS threads."""
