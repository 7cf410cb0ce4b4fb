"""Finds the routes that are worth scoring, and checks those that the caller sends."""
