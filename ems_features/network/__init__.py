"""The directed road graph, and the fastest drives over it."""
