"""A modelling language for the economics of epidemics."""
