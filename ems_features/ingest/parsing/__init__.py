"""Parsing cells and column names: numbers, ids, times, places and road tags."""
