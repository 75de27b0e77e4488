"""The time that other routes would have saved over those really driven."""
