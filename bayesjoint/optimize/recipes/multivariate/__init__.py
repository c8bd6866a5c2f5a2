"""Fit several responses."""
