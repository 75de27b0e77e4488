"""Files to clean tables; the road graph, matching, road features, routing and zones."""
