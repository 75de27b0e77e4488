"""Which unit goes to which waiting call: MAQR (Liu, Li, Zou, Huang and Fu 2020) and its baselines."""
