"""Periodic relocation of idle units: RedCon-DQN and its baselines (Liu, Qu, Li and Wu, 2020)."""
