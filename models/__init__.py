"""Road priority, forecasts, the simulator, policies and metrics. Arrays and frames in and out."""
