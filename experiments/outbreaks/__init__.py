"""Fits to real and simulated outbreaks."""
