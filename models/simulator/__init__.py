"""The one event-driven engine on which every policy is trained and scored."""
