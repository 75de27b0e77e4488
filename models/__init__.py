"""Road priority, forecasts, the simulator, policies and studies. Arrays and frames go in and out."""
