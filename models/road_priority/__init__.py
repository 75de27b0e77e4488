"""Road priority: how fast an ambulance can get along each road, observed or else predicted."""
