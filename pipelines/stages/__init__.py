"""The pipeline's stages, a module per topic. A stage only moves tables to and from plain functions."""
