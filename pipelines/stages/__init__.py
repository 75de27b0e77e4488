"""The pipeline's stages, a module per topic. Each only moves tables to and from plain functions."""
