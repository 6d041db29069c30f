"""Samplers and their checks, which need a log-density but not PyMC."""
