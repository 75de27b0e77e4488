"""What-ifs: changes to the service, replayed on the same calls and draws as the service as it is."""
