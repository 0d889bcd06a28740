"""Scoring, result tables and the report."""
