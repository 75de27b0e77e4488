"""The experiments of the redeployment papers: training, robustness and the loss of a station."""
