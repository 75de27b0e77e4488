"""The store's copies of published exports, which outlive the user's own files."""
