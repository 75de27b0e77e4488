"""Map matching: GPS traces to trips along the roads. `traces.match_traces` is the way in."""
