"""What the reinforcement learners share."""
